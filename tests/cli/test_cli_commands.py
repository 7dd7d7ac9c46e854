"""Each command gives what the same call gives in Python."""

import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda import Filter
from xmmda.cli.flags import FILTER, OBSERVATIONS
from xmmda.files import open_file

pytestmark = pytest.mark.usefixtures("case")


@pytest.fixture
def forecast(case):
    return xmmda.ensembles({"a": case["a"], "b": case["b"]})


def assert_holds(path, expected):
    np.testing.assert_allclose(open_file(path)["t"].transpose(*expected.dims), expected, rtol=1e-10)


@pytest.mark.slow
def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "xmmda", "assimilate", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--obs-error" in result.stdout
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert not imported & {"numba", "matplotlib", "xskillscore", "distributed"}


def test_every_option_that_can_be_text_is_a_flag():
    flags = {flag.name for flag in (*FILTER.flags, *OBSERVATIONS.flags)}
    assert {option.name for option in fields(Filter)} - flags == {
        "obs_covariance",
        "obs_operator",
        "maps",
        "taper",
    }


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", Filter()),
        ("--paper --radius none --inflation 1.5", Filter.paper(radius=None, inflation=1.5)),
        ("--paper --radius horizontal=90 --seed 3", Filter.paper(radius={"horizontal": 90}, seed=3)),
        (
            "--method reference --order b,a --members 6",
            Filter(method="reference", order=["b", "a"], members=6),
        ),
        (
            "--paper --model-error a=4,b=0.1 --centred-noise",
            Filter.paper(model_error={"a": 4, "b": 0.1}, centred_noise=True),
        ),
        ("--bounds t=:281", Filter(bounds={"t": (None, 281)})),
    ],
)
def test_flags_reach_the_filter(run, forecast, flags, expected):
    assert run(f"combine a.nc b.nc {flags} -o out.nc").output == ""
    assert_holds("out.nc", expected.combine(forecast))


@pytest.mark.slow
def test_fit_then_assimilate(run, case, forecast):
    run("fit a.nc b.nc --obs obs.nc -o errors.nc")
    result = run("assimilate a.nc b.nc --obs obs.nc --obs-error 0.5 --errors errors.nc -o out.nc")
    assert result.stderr == "xmmda: observations: 48 used\n"
    errors = forecast.mmda.fit(case["obs"])
    assert open_file("errors.nc")["bias"].sel(model="a").mean() == pytest.approx(2, abs=0.4)
    assert_holds("out.nc", forecast.mmda.assimilate(case["obs"], errors=errors, obs_error=0.5))


@pytest.mark.slow
def test_fit_updates_its_errors_in_place_and_learns_nothing_twice(run, case, forecast):
    for name in "ab":
        case[name].isel(time=slice(5)).to_netcdf(f"early_{name}.nc")
    run("fit a=early_a.nc b=early_b.nc --obs obs.nc -o errors.nc")
    result = run("fit a.nc b.nc --obs obs.nc --errors errors.nc -o errors.nc")
    assert result.stderr.startswith("xmmda: warning: 5 forecast")
    errors, whole = open_file("errors.nc"), forecast.mmda.fit(case["obs"])["bias"]
    assert errors["count"] == 8
    np.testing.assert_allclose(errors["bias"].transpose(*whole.dims), whole)


@pytest.mark.slow
def test_backtest_with_a_delay(run, case, forecast):
    run("backtest a.nc b.nc --obs obs.nc --delay 48h -o out.nc")
    assert_holds("out.nc", forecast.mmda.backtest(case["obs"], delay="48h"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ("'[ab].nc'", ["a", "b"]),
        ("'x=run=1/*.nc' b.nc", ["x", "b"]),
        ("x=run=1/0.nc y=b.nc x=run=1/1.nc", ["x", "y"]),
        ("'./run=1/*.nc' y=b.nc", ["run=1", "y"]),
    ],
)
def test_names_and_patterns(run, case, forecast, arguments, names):
    Path("run=1").mkdir()
    for i in range(2):
        case["a"].isel(time=slice(4 * i, 4 * i + 4)).to_netcdf(f"run=1/{i}.nc")
    run(f"combine {arguments} -o out.nc")
    assert_holds("out.nc", forecast.mmda.combine())
    assert list(dict.fromkeys(open_file("out.nc")["source_model"].values)) == names


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["two.nc b.nc --variable two=t,b=t", "x=two.nc b.nc --variable t"])
def test_choosing_variables(run, case, forecast, arguments):
    xr.Dataset({"t": case["a"], "u": -case["a"]}).to_netcdf("two.nc")
    run(f"combine {arguments} -o out.nc")
    assert_holds("out.nc", forecast.mmda.combine())


@pytest.mark.slow
def test_several_sets_of_observations_and_a_table(run, case, forecast):
    rows = ["time;lat;lon;t;höhe", "02/01/2020;40,5;1;7,5;1", "02/01/2020;10;1;7;1"]
    Path("table.csv").write_text("\n".join(rows), "cp850")
    result = run(
        "assimilate a.nc b.nc --obs obs.nc --obs table.csv --obs-error 2 --obs-error 0.1 --obs-units K "
        "--obs-units degC --obs-variable t --dayfirst --decimal , --encoding cp850 -o out.nc"
    )
    assert result.stderr == "xmmda: observations: 49 used, 1 outside\n"
    analysis = open_file("out.nc")["t"].sel(time="2020-01-02", lon=1)
    assert analysis.mean() == pytest.approx(280.65, abs=0.15)


@pytest.mark.slow
def test_a_file_for_each_member(run, forecast):
    run("combine a.nc b.nc --members 3 --per-member -o out.nc")
    assert sorted(path.name for path in Path().glob("out*")) == ["out_000.nc", "out_001.nc", "out_002.nc"]
    assert_holds("out_002.nc", forecast.mmda.combine(members=3).isel(member=2))


@pytest.mark.parametrize("flags", ["--workers 2", "--workers 1 --processes"])
@pytest.mark.slow
def test_schedulers_give_the_same_numbers(run, case, forecast, flags):
    result = run(f"assimilate a.nc b.nc --obs obs.nc --obs-error 1 {flags} -o out.nc")
    assert "xmmda: observations: " in result.stderr
    assert_holds("out.nc", forecast.mmda.assimilate(case["obs"], obs_error=1))


def test_a_running_cluster(run, forecast):
    from distributed import LocalCluster

    settings = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        run(f"combine a.nc b.nc --scheduler {cluster.scheduler_address} -o out.nc")
        assert cluster.scheduler.n_tasks >= 8
    assert_holds("out.nc", forecast.mmda.combine())


def test_info(run):
    lines = run("info a.nc obs.nc").stdout.splitlines()
    assert lines[:3] == ["a.nc", "  models     a (5 members)", "  variables  t [K]"]
    assert "obs.nc" in lines


def test_experiment_passes_its_flags_on(run, monkeypatch):
    from xmmda import experiments

    monkeypatch.setattr(experiments, "run_experiment", lambda name, out, **flags: f"{name} {out} {flags}")
    name = next(iter(experiments.NAMES))
    assert run(f"experiment {name} -o out --quick --cycles 7").stdout == (
        f"{name} out {{'quick': True, 'cycles': 7}}\n"
    )
    assert name in run("experiment nothing -o out", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("output", ["errors.nc", "errors.zarr"])
def test_info_prints_what_errors_have_learned(run, case, output):
    run(f"fit '007=a.nc' 'b\x1b[2J=b.nc' --obs obs.nc -o {output}")
    name, headings, first, second = (line.split() for line in run(f"info {output}").stdout.splitlines())
    row = dict(zip(headings, first, strict=True))
    assert (name, second[0]) == ([output], "b?[2J")
    assert (row["model"], row["units"], row["cases"]) == ("007", "K", "8")
    assert float(row["bias"]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_ordered_reaches_the_filter(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 5, 6))
    model = xr.Dataset({name: (("member", "x"), own) for name, own in zip("pq", values, strict=True)})
    model.to_netcdf(tmp_path / "model.nc")
    arguments = ["combine", str(tmp_path / "model.nc"), "--ordered", "p:q", "-o", str(tmp_path / "out.nc")]
    subprocess.run([sys.executable, "-m", "xmmda", *arguments], check=True)
    result = xr.load_dataset(tmp_path / "out.nc")
    assert (result.p <= result.q).all()
