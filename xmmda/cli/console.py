"""What reaches the terminal: errors, warnings and tallies, each as one line on standard error."""

from __future__ import annotations

import glob
import logging
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import click

from xmmda.cli.flags import FILTER, FORECASTS, OBSERVATIONS, TABLES
from xmmda.exceptions import OptionError, XmmdaError, XmmdaWarning

BAD_INPUT, BAD_USAGE, INTERRUPTED = 1, 2, 130
_DEBUG = "XMMDA_TRACEBACK"

_SPELLINGS = {
    **{f.name: f.spelling for section in (FORECASTS, OBSERVATIONS, TABLES, FILTER) for f in section.flags},
    "delay": "--delay",
    "error": "--obs-error",
    "errors": "--errors",
    "forget": "--forget",
    "keep": "--keep",
    "units": "--obs-units",
}
_KEYWORD = re.compile(rf"(?<![\w/'.-])({'|'.join(_SPELLINGS)})(?:=(?=(['\w-])?)|(?= cannot be ))")
_BOUNDS = re.compile(r"(?<=bounds=)(\(.*?\)|\{.*?\})")
_PAIR = re.compile(r"(?:'([^']*)': )?[(\[]([\w.+-]+), ([\w.+-]+)[)\]]")


def printable(text: object) -> str:
    """Text on one line, with nothing that could steer a terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in str(text))


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """A table, with its first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def _as_flag(bounds: re.Match[str]) -> str:
    found = _PAIR.findall(bounds[0])
    pairs = [f"{name}=" * bool(name) + ":".join(ends).replace("None", "") for name, *ends in found]
    return shlex.quote(",".join(pairs)) if pairs else bounds[0]


def say(kind: str, message: object) -> None:
    """The library's messages name Python keywords; here they name the flags."""
    from tqdm import tqdm

    text = _BOUNDS.sub(_as_flag, str(message))
    text = _KEYWORD.sub(lambda match: _SPELLINGS[match[1]] + " " * bool(match[2]), text)
    tqdm.write(f"xmmda: {kind}{printable(text)}", file=sys.stderr)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "xmmda.terminal" or sys.stderr.isatty():
            say("", record.getMessage())


@contextmanager
def _reporting() -> Iterator[None]:
    logger, handler = logging.getLogger("xmmda"), _Lines()
    with warnings.catch_warnings(), ExitStack() as undo:
        warnings.simplefilter("default", XmmdaWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning: ", message)
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        if threading.current_thread() is threading.main_thread():
            # Batch systems stop a job with SIGTERM, which should clean up as Ctrl-C does.
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            undo.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
        yield


def _names_files(word: str) -> bool:
    return any(os.path.lexists(path) or glob.glob(path) for path in (word, word.partition("=")[2]))  # noqa: PTH207


def _fail(status: int, message: object) -> NoReturn:
    say("error: ", message)
    raise click.exceptions.Exit(status)


@contextmanager
def _failing_in_one_line(arguments: Sequence[str] = ()) -> Iterator[None]:
    try:
        yield
    except (click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "xmmda"
        _fail(BAD_USAGE, f"{' '.join(error.format_message().split()).rstrip('.')}; see '{command} --help'")
    except XmmdaError as error:
        _fail(BAD_USAGE if isinstance(error, OptionError) else BAD_INPUT, error)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _fail(BAD_INPUT, f"{where}{error.strerror or error}; check the path, its permissions and the space")
    except MemoryError:
        _fail(BAD_INPUT, "out of memory; use fewer --workers, or fewer times or variables at once")
    except KeyboardInterrupt:
        _fail(INTERRUPTED, "interrupted; no file is left half written, so run the command again")
    except (click.ClickException, click.exceptions.Exit, click.Abort):
        raise
    except Exception as error:
        # A file can be wrong in more ways than can be foreseen.
        if os.environ.get(_DEBUG):
            raise
        where = ", ".join(word for word in arguments if _names_files(word)) or "the input"
        _fail(
            BAD_INPUT,
            f"{where}: cannot be used ({type(error).__name__}: {error}); set {_DEBUG}=1 to see where",
        )


class Program(click.Group):
    """A group of commands that fail in one line."""

    def make_context(self, *args: Any, **settings: Any) -> click.Context:
        with _failing_in_one_line():
            return super().make_context(*args, **settings)

    def invoke(self, ctx: click.Context) -> Any:
        with _failing_in_one_line(list(ctx.args)), _reporting():
            return super().invoke(ctx)
