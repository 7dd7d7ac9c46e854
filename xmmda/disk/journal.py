"""Replace several files together.

Each new file is staged beside its target. Once all are on disk, a journal lists them, and they are renamed
in turn. Without a journal the targets are all old; with one, ``finish`` makes them all new.
A target for which an empty file is staged is removed.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from xmmda.disk.atomic import (
    _flush,
    _flush_folder,
    atomic_path,
    remove,
    remove_leftovers,
    replace,
    why_not_written,
)
from xmmda.exceptions import FileError, XmmdaError


def _staged(target: Path) -> Path:
    """Hidden from patterns, and the same each time, so that a killed writer's files do not pile up."""
    return target.with_name(f".{target.stem}.staged{target.suffix}")


def finish(journal: Path) -> bool:
    """Complete the renaming that was cut short, if there was one. No other writer may be at work."""
    remove_leftovers(journal)
    if not journal.exists():
        return False
    targets = [journal.parent / name for name in json.loads(journal.read_text())]
    for target in targets:
        if not target.parent.is_dir():
            raise FileError(f"{journal}: lists {target}, whose folder is gone; bring it back")
        staged = _staged(target)
        if staged.is_file() and not staged.stat().st_size:
            remove(target)
            staged.unlink()
        elif staged.exists():
            replace(staged, target)
        remove_leftovers(target)
    for folder in {target.parent for target in targets}:
        _flush_folder(folder)
    journal.unlink()
    _flush_folder(journal.parent)
    return True


@contextmanager
def replaced_together(targets: Sequence[Path], journal: Path) -> Iterator[list[Path]]:
    """Yield a path for each of ``targets``. They take their places, in order, if the block succeeds."""
    journal = journal.resolve()
    targets = [target.resolve() for target in targets]
    finish(journal)
    staged = [_staged(target) for target in targets]
    try:
        for path in staged:
            remove(path)
        yield staged
        for path, target in zip(staged, targets, strict=True):
            _flush(path)
            if target.is_file() and path.is_file():
                shutil.copymode(target, path)
        for folder in {path.parent for path in staged}:
            _flush_folder(folder)
        with atomic_path(journal) as temporary:
            temporary.write_text(json.dumps([os.path.relpath(target, journal.parent) for target in targets]))
        finish(journal)
    except OSError as error:
        if isinstance(error, XmmdaError) or journal.exists():
            raise
        cause, remedy = why_not_written(error, staged[0])
        raise FileError(
            f"{targets[0]}: not written ({cause}), and all files are left as they were; {remedy}"
        ) from error
    finally:
        # Once the journal is written, even Ctrl-C goes forwards.
        if not finish(journal):
            for path in staged:
                remove(path)
