"""One writer at a time, among processes and threads. The system frees the lock of one that is killed."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from xmmda.disk.atomic import remove_leftovers, set_aside
from xmmda.exceptions import FileError

PATIENCE_SECONDS = 3600.0


@contextmanager
def sole_writer(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold the right to read and then replace ``path``. Readers need no lock, as files are replaced whole."""
    target = path.expanduser().resolve()
    lock = FileLock(target.with_name(f".{target.name[:200]}.lock"))
    try:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            if not wait:
                raise
            logging.getLogger("xmmda").warning("%s: waiting for another run, which is writing it", path)
            lock.acquire(PATIENCE_SECONDS)
    except Timeout:
        raise FileError(f"{path}: another run is writing it; try again once that has ended") from None
    except OSError as error:
        raise FileError(
            f"{path}: cannot be locked ({error.strerror}), and is left as it was; check space and permissions"
        ) from error
    try:
        remove_leftovers(target)
        yield
    finally:
        # Safe while it is held: filelock starts again if the file that it has locked is gone.
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def recover(path: Path) -> None:
    """Before a Zarr store is read: bring it back if its writer was killed while replacing it."""
    if not path.expanduser().exists() and set_aside(path.expanduser().resolve()):
        with sole_writer(path, wait=True):
            pass
