"""Outputs that are all old or all new, and that are known to be unwritable before the work."""

import errno
import itertools
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xmmda import FileError
from xmmda.disk import atomic
from xmmda.disk.writers import recover
from xmmda.files import open_file, write


def members(value, count):
    return xr.DataArray(np.full((count, 2), value), {"member": range(count), "station": ["x", "y"]}, name="t")


def value_in(path):
    return float(path.read_text().split(",")[-1] if path.suffix == ".csv" else open_file(path)["t"][0])


def stop_at(patch, call, failure=KeyboardInterrupt):
    """Just after that renaming."""
    calls = itertools.count(1)

    def stopping(rename):
        def renamed(source, target):
            rename(source, target)
            # Zarr renames its own files, in other threads.
            if threading.current_thread() is threading.main_thread() and next(calls) == call:
                raise failure

        return renamed

    for name in "rename", "replace":
        patch.setattr(os, name, stopping(getattr(os, name)))


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "calls"), [(".nc", [1, 2]), (".zarr", [2, 3, 4]), (".csv", [1, 4])])
def test_interrupted_members_are_all_old_or_all_new(tmp_path, monkeypatch, suffix, calls):
    for call in calls:
        write(members(1.0, 3), tmp_path / f"out{suffix}", per_member=True)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            stop_at(patch, call)
            write(members(2.0, 2 + (suffix == ".csv")), tmp_path / f"out{suffix}", per_member=True)
        assert [value_in(path) for path in tmp_path.iterdir()] in ([1] * 3, [2] * (2 + (suffix == ".csv")))


@pytest.mark.parametrize("call", [1, 2, 3])
def test_a_store_outlives_a_kill_while_it_is_replaced(tmp_path, monkeypatch, call):
    path = tmp_path / "errors.zarr"
    write(members(1.0, 1)[0], path)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        stop_at(patch, call, SystemExit)
        # A kill runs no handler.
        if call < 3:
            patch.setattr(atomic, "_settle", lambda _: None)
        patch.setattr(atomic, "remove", lambda each: each.is_file() and each.unlink())
        write(members(2.0, 1)[0], path)
    assert path.exists() == (call > 1)
    recover(path)
    assert value_in(path) == min(call, 2)
    atomic.remove_leftovers(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_is_named_though_the_library_blames_permissions(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(atomic, "_fill", full)
    with pytest.raises(FileError, match="the disk is full"), atomic.atomic_path(tmp_path / "out.nc"):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def test_another_user_s_file_in_a_shared_folder_is_refused(tmp_path, monkeypatch):
    tmp_path.chmod(0o1777)
    Path(tmp_path, "out.nc").write_text("theirs")
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    atomic.require_writable(tmp_path / "new.nc")
    with pytest.raises(FileError, match="another user"):
        atomic.require_writable(tmp_path / "out.nc")
