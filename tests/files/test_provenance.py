"""A result does not pass for one of its inputs, and names them all."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xmmda
from xmmda.cli import main

GRIDS = pytest.mark.parametrize("steps", [(1, 1), (1, 3)], ids=["one grid", "own grids"])


def identity(name):
    return {
        "title": f"Output of {name}",
        "source_id": name,
        "tracking_id": f"hdl:21.14100/{name}",
        "license": f"Terms of {name}",
        "institution": f"Météo {name}",
    }


def dataset(name, step=1, times=6, **attrs):
    axis = np.arange(step / 2, 6, step)
    coords = {"time": xr.date_range("2000", periods=times), "lat": axis, "lon": axis}
    values = np.random.default_rng(list(name.encode())).normal(size=(times, axis.size, axis.size))
    field = xr.DataArray(values, coords, name="t", attrs={"units": "K", "description": "at 2 m"})
    own = {"creator_email": f"{name}@example.org", "run": name, "frequency": "day"}
    return field.to_dataset().assign_attrs(identity(name) | own | attrs)


def models(steps=(1, 1)):
    return xmmda.ensembles({f"m{m}": dataset(f"Model-{m}", step) for m, step in enumerate(steps)})


def assert_cites(result, **subjects):
    """Each subject has one line, with all its own identity. No other attribute speaks of any."""
    lines = result.attrs["source"].splitlines()
    assert len(lines) == 1 + len(subjects)
    others = str({key: value for key, value in result.attrs.items() if key != "source"})
    for subject, name in subjects.items():
        start = "observations of t (" if subject == "obs" else f"model {subject} ("
        (line,) = (each for each in lines if each.startswith(start))
        assert all(f"{key}: {value}" in line for key, value in identity(name).items())
        assert name not in others


BOTH = {"m0": "Model-0", "m1": "Model-1"}


@pytest.mark.slow
@GRIDS
@pytest.mark.parametrize("operation", ["combine", "weights"])
def test_a_result_cites_every_model(steps, operation):
    assert_cites(getattr(models(steps).mmda, operation)(), **BOTH)


@pytest.mark.slow
@GRIDS
@pytest.mark.parametrize("operation", ["fit", "backtest", "assimilate", "innovations"])
def test_and_the_observations(steps, operation):
    result = getattr(models(steps).mmda, operation)(dataset("Gauges"), obs_error=1.0)
    assert_cites(result, **BOTH, obs="Gauges")


@pytest.mark.slow
@GRIDS
def test_twenty_models_are_cited_in_the_file(steps, tmp_path):
    models(steps * 10).mmda.combine().mmda.to_netcdf(tmp_path / "out.nc")
    assert_cites(xr.load_dataset(tmp_path / "out.nc"), **{f"m{m}": f"Model-{m}" for m in range(20)})


@GRIDS
def test_what_is_true_of_all_the_models_is_kept(steps):
    result = models(steps).mmda.combine()
    assert result.frequency == "day"
    assert result.t.attrs == {"units": "K", "description": "at 2 m"}


def test_a_lone_models_identity_is_not_the_results():
    result = xmmda.ensembles({"m0": dataset("Model-0", run="first")}).mmda.combine()
    assert_cites(result, m0="Model-0")


def test_arrays_are_cited_by_their_own_attributes(tmp_path):
    arrays = {key: dataset(name).t.assign_attrs(identity(name)) for key, name in BOTH.items()}
    result = xmmda.ensembles(arrays).mmda.combine()
    assert_cites(result, **BOTH)
    result.mmda.to_netcdf(tmp_path / "out.nc")
    assert_cites(xr.load_dataset(tmp_path / "out.nc"), **BOTH)


def test_only_the_selected_models_are_cited():
    three = models((1, 1, 1))
    assert_cites(three.sel(model=["m1", "m0"]).mmda.combine(), **BOTH)
    assert_cites(three.t.sel(model=["m2"]).mmda.combine(), m2="Model-2")
    assert_cites(xmmda.ensembles({"new": three.sel(model="m2")}).mmda.combine(), new="Model-2")


@pytest.mark.slow
def test_models_that_were_saved_together_keep_their_identities(tmp_path):
    models().mmda.to_netcdf(tmp_path / "models.nc")
    assert "tracking_id" not in xr.load_dataset(tmp_path / "models.nc").attrs
    assert_cites(xmmda.open_ensembles(tmp_path / "models.nc").mmda.combine(), **BOTH)


@GRIDS
def test_models_keep_their_identities_on_another_grid(steps):
    assert_cites(models(steps).mmda.at(dataset("Gauges", 0.5)).mmda.combine(), **BOTH)


@pytest.mark.slow
def test_errors_pass_on_the_observations_that_they_were_learned_from(tmp_path):
    models().mmda.fit(dataset("Gauges")).mmda.to_netcdf(tmp_path / "errors.nc")
    errors = xr.load_dataset(tmp_path / "errors.nc")
    assert_cites(models().mmda.combine(errors=errors), **BOTH, obs="Gauges")


@pytest.mark.slow
def test_daily_files_do_not_lengthen_the_sources():
    errors = None
    for day in range(4):
        obs = dataset("Gauges", tracking_id="abcd"[day], title=f"Gauges on day {day}").isel(time=[day])
        errors = models().isel(time=[day]).mmda.fit(obs, errors=errors)
    (line,) = (each for each in errors.source.splitlines() if each.startswith("observations"))
    assert "Gauges on day 3" in line


@pytest.mark.slow
def test_products_and_scores_name_the_sources_of_a_result():
    result = models().mmda.combine()
    assert_cites(result.mmda.probability(above=0), **BOTH)
    assert_cites(result.mmda.categories(dataset("Gauges")), **BOTH, obs="Gauges")
    assert_cites(xmmda.verify(models(), dataset("Gauges"), scores="rmse"), **BOTH, obs="Gauges")


def test_a_model_gets_its_own_attributes_back():
    tree = models((1, 3))
    restarts = tree.mmda.combine().mmda.split(tree)
    assert all(restarts[name].attrs == tree[name].attrs for name in BOTH)


def test_a_cycle_cites_its_sources_and_leaves_the_models_their_attributes():
    obs = dataset("Gauges", times=3)
    initial = dataset("Model-0", run="first").drop_vars("time").rename(time="member")
    titles = set()

    def model(state, start, end):
        titles.add(state.title)
        return state

    run = xmmda.Filter(obs_error=1.0).cycle({"m0": model}, xmmda.ensembles({"m0": initial}), obs)
    assert titles == {"Output of Model-0"}
    assert_cites(run.innovations, m0="Model-0", obs="Gauges")
    assert_cites(run.analysis, m0="Model-0", obs="Gauges")


@pytest.mark.slow
def test_the_command_lines_files_cite_their_sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key, name in (BOTH | {"obs": "Gauges"}).items():
        dataset(name).to_netcdf(f"{key}.nc")
    for command in "combine m0.nc m1.nc -o out.nc", "products out.nc --terciles obs.nc -o products.nc":
        assert CliRunner().invoke(main, command.split()).exit_code == 0
    assert_cites(xr.load_dataset("out.nc"), **BOTH)
    assert_cites(xr.load_dataset("products.nc"), **BOTH, obs="Gauges")
