"""A command that fails says why in one line, and changes no file."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import pytest
import xarray as xr

from xmmda.cli.console import say

pytestmark = pytest.mark.usefixtures("case")


@pytest.fixture
def refused(run, contents, tmp_path):
    def check(line, status, *words):
        before = contents(tmp_path)
        result = run(line, status)
        (message,) = result.stderr.splitlines()
        assert message.startswith("xmmda: error: ")
        assert [word for word in words if word not in message] == [], message
        assert result.stdout == ""
        assert contents(tmp_path) == before

    return check


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("combin a.nc", ["combin", "xmmda --help"]),
        ("--nothing", ["--nothing"]),
        ("combine a.nc", ["--output", "xmmda combine --help"]),
        ("fit a.nc -o out.nc", ["--obs"]),
        ("combine a.nc --radis 3 -o out.nc", ["--radius"]),
        ("combine a.nc --radius -3 -o out.nc", ["--radius cannot be -3", "positive"]),
        ("combine a.nc --radius x=1,2 -o out.nc", ["--radius", "NAME=VALUE"]),
        ("combine a.nc --method best -o out.nc", ["--method", "superensemble"]),
        ("combine a.nc --bounds 0 -o out.nc", ["--bounds", "LOW:HIGH"]),
        ("combine a.nc b.nc --reference c -o out.nc", ["'c'", "'a', 'b'"]),
        ("combine x= -o out.nc", ["NAME=PATH"]),
        ("combine a.nc a=b.nc -o out.nc", ["two models", "NAME=PATH"]),
        ("combine a.nc --workers 0 -o out.nc", ["--workers"]),
        ("combine a.nc --workers 2 --scheduler nothing://at-all -o out.nc", ["drop --workers"]),
        ("combine a.nc --scheduler nothing://at-all -o out.nc", ["nothing://at-all", "check the address"]),
        ("assimilate a.nc --obs obs.nc --obs-error -1 -o out.nc", ["--obs-error -1", "not negative"]),
        ("assimilate a.nc --obs obs.nc --obs-error 1 --obs-error 2 -o out.nc", ["once for each"]),
        ("fit a.nc --obs obs.nc --obs-variable q -o out.nc", ["obs.nc: --obs-variable", "'t'"]),
        ("backtest a.nc b.nc --obs obs.nc --delay soon -o out.nc", ["--delay", "48h"]),
    ],
)
def test_bad_usage(refused, line, words):
    refused(line, 2, *words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("combine a.nc c.nc -o out.nc", ["c.nc", "no such file"]),
        ("combine 'c*.nc' -o out.nc", ["c*.nc", "no file matches"]),
        ("combine a.nc half.nc -o out.nc", ["half.nc", "truncated"]),
        ("combine a.nc -o missing/out.nc", ["missing/out.nc", "create it"]),
        ("combine a.nc b.nc --errors obs.nc -o out.nc", ["error: obs.nc: ", "fit"]),
        ("assimilate a.nc b.nc --obs obs.nc -o out.nc", ["a.nc and 1 more, obs.nc", "--obs-error"]),
        ("verify a.nc --obs later.nc --report out.html", ["later.nc", "time"]),
        ("info 'new\nline\x1b.nc'", ["new line?.nc"]),
    ],
)
def test_bad_input(refused, case, line, words):
    Path("half.nc").write_bytes(Path("b.nc").read_bytes()[:2000])
    case["obs"].assign_coords(time=case["obs"].indexes["time"].shift(100)).to_netcdf("later.nc")
    refused(line, 1, *words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "combine junk.nc b.nc -o ./b.nc",
        "combine junk.nc x=b.nc -o link.nc",
        "combine '*.nc' -o b.nc",
        "combine junk.nc out_001.nc --per-member -o out.nc",
        "combine junk.nc --errors b.nc -o b.nc",
        "fit junk.nc --obs obs.nc --errors obs.nc -o obs.nc",
        "verify junk.nc --obs obs.nc --report obs.nc",
    ],
)
def test_an_output_that_is_an_input_is_refused_before_anything_is_read(refused, line):
    Path("junk.nc").write_text("not NetCDF")
    Path("out_001.nc").write_text("a member")
    Path("link.nc").symlink_to("b.nc")
    refused(line, 1, "would overwrite the input")


@pytest.mark.parametrize(
    "output", ["taken.nc", "store.nc", "x" * 300 + ".nc"], ids=["folder", "store", "long"]
)
@pytest.mark.parametrize(
    "line",
    [
        "backtest junk.nc --obs obs.nc -o",
        "fit junk.nc --obs obs.nc -o",
        "products junk.nc -o",
        "verify junk.nc --obs obs.nc --report",
        "update junk.nc --obs obs.nc --errors errors.nc -o",
        "update junk.nc --obs obs.nc -o out.nc --errors",
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_anything_is_read(refused, line, output):
    Path("junk.nc").write_text("not NetCDF")
    for folder in "taken.nc", "store.nc":
        Path(folder).mkdir()
    Path("store.nc/.zgroup").write_text("{}")
    refused(f"{line} {output}", 1, f"{output}: ")


@pytest.fixture(scope="module")
def first_stores(tmp_path_factory):
    """They take far longer to make than to copy."""
    return tmp_path_factory.mktemp("stores")


@pytest.fixture
def stores(run, case, first_stores):
    """Stores that hold the models, the observations and errors, and links into and out of them."""
    if not (first_stores / "errors.zarr").exists():
        for name, data in case.items():
            data.to_dataset().to_zarr(
                first_stores / "all.zarr", group=name, zarr_format=2, consolidated=False
            )
        shutil.copytree(first_stores / "all.zarr", first_stores / "out_001.zarr")
        for errors in "all.zarr/errors.nc", "errors.zarr":
            run(f"fit a.nc b.nc --obs obs.nc -o '{first_stores / errors}'")
    shutil.copytree(first_stores, ".", dirs_exist_ok=True)
    Path("all.zarr/places.csv").write_text("station,lat,lon\nx,40.5,1\n")
    Path("whole.zarr").symlink_to("all.zarr")
    Path("part.zarr").symlink_to("all.zarr/a")
    Path("all.zarr/outside.nc").symlink_to("../a.nc")
    Path("out.zarr").symlink_to("all.zarr/unused.zarr")
    Path("view.zarr").mkdir()
    for entry in Path("all.zarr/a").iterdir():
        Path("view.zarr", entry.name).symlink_to(entry.absolute())


@pytest.mark.slow
@pytest.mark.usefixtures("stores")
@pytest.mark.parametrize(
    ("line", "output", "source"),
    [
        ("combine all.zarr/a all.zarr/b -o all.zarr", "all.zarr", "all.zarr/a"),
        ("combine 'all.zarr/[ab]' -o all.zarr/b/..", "all.zarr/b/..", "all.zarr/a"),
        ("combine all.zarr/a -o whole.zarr", "whole.zarr", "all.zarr/a"),
        ("combine part.zarr -o all.zarr", "all.zarr", "part.zarr"),
        ("combine view.zarr -o all.zarr", "all.zarr", "view.zarr"),
        ("combine all.zarr/outside.nc -o all.zarr", "all.zarr", "all.zarr/outside.nc"),
        ("combine a.nc b.nc --errors all.zarr/errors.nc -o all.zarr", "all.zarr", "all.zarr/errors.nc"),
        ("combine a.nc --at all.zarr/places.csv -o all.zarr", "all.zarr", "all.zarr/places.csv"),
        ("combine out_001.zarr/a --per-member -o out.zarr", "out_001.zarr", "out_001.zarr/a"),
        ("combine all.zarr/a --per-member -o part.zarr/x.nc", "part.zarr/x_000.nc", "all.zarr/a"),
        ("assimilate a.nc --obs all.zarr/obs --obs-error 1 -o all.zarr", "all.zarr", "all.zarr/obs"),
        ("backtest all.zarr/a b.nc --obs obs.nc -o all.zarr", "all.zarr", "all.zarr/a"),
        ("fit a.nc b.nc --obs obs.nc --errors all.zarr/errors.nc -o all.zarr", "all.zarr", "errors.nc"),
        ("fit a.nc b.nc --obs obs.nc --errors errors.zarr -o errors.zarr/x.nc", "x.nc", "errors.zarr"),
        ("products a.nc --terciles all.zarr/obs -o all.zarr", "all.zarr", "all.zarr/obs"),
        ("verify all.zarr/a --obs obs.nc -o all.zarr", "all.zarr", "all.zarr/a"),
        ("verify all.zarr/a --obs obs.nc -o all.zarr/a/x.csv", "x.csv", "all.zarr/a"),
        ("verify part.zarr --obs obs.nc --report all.zarr/a/x.html", "x.html", "part.zarr"),
        ("update all.zarr/a --obs obs.nc --errors new.nc -o all.zarr", "all.zarr", "all.zarr/a"),
        ("update all.zarr/a --obs obs.nc --errors all.zarr/a/new.nc -o x.nc", "new.nc", "all.zarr/a"),
        ("update a.nc --obs obs.nc --errors all.zarr/new.nc -o all.zarr", "all.zarr", "all.zarr/new.nc"),
        ("update a.nc --obs obs.nc --errors errors.zarr -o errors.zarr/x.nc", "x.nc", "errors.zarr"),
        ("update a.nc --obs obs.nc --errors x_000.nc --per-member -o x.nc", "x.nc", "x_000.nc"),
    ],
)
def test_no_output_holds_or_is_held_by_an_input(refused, line, output, source):
    refused(line, 1, f"{output}: ", source, "choose")


@pytest.mark.slow
@pytest.mark.usefixtures("stores")
@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("combine all.zarr/a all.zarr/b -o all.zarr/both.zarr", "all.zarr/both.zarr"),
        ("combine all.zarr/a all.zarr/b --per-member -o all.zarr", "all_000.zarr"),
        ("combine all.zarr/../a.nc -o all.zarr", "all.zarr"),
        ("combine all.zarr/a all.zarr/b -o out_001.zarr", "out_001.zarr"),
        ("fit all.zarr/a all.zarr/b --obs obs.nc --errors errors.zarr -o ./errors.zarr", "errors.zarr"),
    ],
)
def test_an_output_may_lie_beside_the_inputs(run, contents, line, written):
    read = [Path("all.zarr/a"), Path("all.zarr/b")] if "all.zarr/b" in line else []
    before = [contents(each) for each in read]
    run(line)
    assert "xmmda_format_version" in xr.open_zarr(written).attrs
    assert [contents(each) for each in read] == before


@pytest.mark.slow
def test_errors_that_do_not_fit(run, refused, case):
    run("fit a.nc b.nc --obs obs.nc -o errors.nc")
    update = "--obs obs.nc --errors errors.nc -o errors.nc"
    for name in "ab":
        case[name].assign_coords(lon=[0.0, 1.5, 3.0]).to_netcdf(f"moved_{name}.nc")
    refused(f"fit a=moved_a.nc b=moved_b.nc {update}", 1, "error: errors.nc: ", "another grid", "fit again")
    with netCDF4.Dataset("errors.nc", "a") as file:
        file.xmmda_format_version = 99
    refused(f"fit a.nc b.nc {update}", 1, "error: errors.nc: ", "version 99", "upgrade")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_while_writing(refused, monkeypatch, stop):
    Path("out.nc").write_text("yesterday's")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(stop))
    # A background job inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        refused("combine a.nc b.nc -o out.nc", 130, "interrupted")
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
def test_a_full_disk_keeps_the_old_errors(run, contents, tmp_path):
    resource = pytest.importorskip("resource")
    run("fit a.nc b.nc --obs obs.nc -o errors.nc")
    before = contents(tmp_path)
    limited = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (9000, 9000))"
    code = f"{limited}; import xmmda.cli; xmmda.cli.main()"
    line = "fit a.nc b.nc --obs obs.nc --errors errors.nc -o errors.nc"
    result = subprocess.run([sys.executable, "-B", "-c", code, *line.split()], capture_output=True, text=True)
    assert result.returncode == 1
    assert all(each.startswith("xmmda: ") for each in result.stderr.splitlines())
    assert result.stderr.splitlines()[-1].startswith("xmmda: error: errors.nc: not written")
    assert "space" in result.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("keyword", "flag"), [("(0, None)", "0:"), ("(0, 100)", "0:100")])
def test_advice_on_bounds_is_spelt_as_the_flag_takes_it(capsys, keyword, flag):
    say("", f"pass bounds={keyword} for rain")
    assert capsys.readouterr().err == f"xmmda: pass --bounds {flag} for rain\n"
