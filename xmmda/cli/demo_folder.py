"""The demo's folder, in which it replaces only what it made itself."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from xmmda.exceptions import FileError
from xmmda.files import atomic_path

_RECORD = ".xmmda-demo.sha256"


@contextmanager
def claimed(folder: Path, names: Sequence[str]) -> Iterator[None]:
    """Refuse if any of these files is someone else's, and afterwards record them as ours."""
    record = folder / _RECORD
    ours = record.read_text("utf-8", "replace").splitlines() if record.exists() else []
    for name in names:
        path = folder / name
        if path.is_symlink() or (path.exists() and not (path.is_file() and _entry(folder, name) in ours)):
            raise FileError(
                f"{path}: exists, and is not as the demo made it; move it, or name another folder"
            )
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with atomic_path(record) as temporary:
            temporary.write_text("".join(f"{_entry(folder, n)}\n" for n in names if (folder / n).is_file()))


def _entry(folder: Path, name: str) -> str:
    return f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}"
