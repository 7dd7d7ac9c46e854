"""The ``xmmda`` command."""

from xmmda.cli.commands import main

__all__ = ["main"]
