"""The errors and the warning that xmmda raises. Each message names the cause and the remedy."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


class XmmdaError(Exception):
    """Base of every error that xmmda raises on purpose."""


class InputError(XmmdaError, ValueError):
    """Data that cannot be used as they are: dimensions, coordinates, times, units or values."""


class OptionError(XmmdaError, ValueError):
    """An unknown option or model name, or a value that an option cannot take."""


class FileError(XmmdaError, OSError):
    """A file that cannot be read or written."""


class LimitError(XmmdaError, ValueError):
    """A request that would not fit in memory."""


class CycleError(XmmdaError, RuntimeError):
    """A model failed or the filter diverged. ``run`` holds the finished cycles, if there are any."""

    run: Any = None


class XmmdaWarning(UserWarning):
    """Something was set aside, or looks wrong, but there is a result."""


def listed(names: Iterable[object]) -> str:
    """Quote names for a message."""
    return ", ".join(repr(str(name)) for name in names) or "none"
