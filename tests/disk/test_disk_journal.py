"""Several files are replaced together, whenever the writer stops."""

import errno
import shutil
from pathlib import Path

import pytest

from xmmda import FileError
from xmmda.disk.journal import finish, replaced_together


@pytest.fixture
def targets(tmp_path):
    paths = [tmp_path / "run" / f"member{m}" / "restart.nc" for m in range(3)]
    for path in paths:
        path.parent.mkdir(parents=True)
        path.write_text("old")
    return paths


def write(targets, journal, failure=None):
    with replaced_together(targets, journal) as staged:
        for path in staged:
            path.write_text("new")
        if failure:
            raise failure


def contents(folder):
    return [path.read_text() for path in sorted(folder.rglob("*")) if path.is_file()]


def test_a_full_disk_leaves_the_old_files(tmp_path, targets):
    with pytest.raises(FileError, match="No space"):
        write(targets, tmp_path / "journal", OSError(errno.ENOSPC, "No space left on device"))
    assert contents(tmp_path) == ["old"] * 3


def test_an_interrupted_renaming_is_finished_now_or_from_a_copy_of_that_moment(
    tmp_path, targets, monkeypatch
):
    replace, run, copy = Path.replace, tmp_path / "run", tmp_path / "copy"

    def interrupted(source, target):
        if target == targets[1] and not copy.exists():
            shutil.copytree(run, copy)
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(targets, run / "journal")
    assert contents(run) == ["new"] * 3
    assert "old" in contents(copy)
    assert finish(copy / "journal")
    assert contents(copy) == ["new"] * 3
