"""What the models of a cycle are handed, misstated observation errors, and runs that go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from test_cycling import MODELS, twin

import xmmda
from xmmda import Filter
from xmmda.models import Lorenz96, twin_experiment

REPORTS = xr.DataArray(np.zeros((3, 2)), {"time": [0.0, 1.0, 2.0], "x": [0.0, 6.0]}, name="h")


def on_ring(points, members, rng):
    x = ("x", np.arange(points) * 12 / points, {"modulo": 12})
    return xr.DataArray(rng.normal(size=(members, points)), {"x": x}, ("member", "x"), "h")


def handed(chosen, first, obs_error=1.0):
    seen = {name: [] for name in first}
    models = {name: lambda state, *_, own=own: own.append(state) or state for name, own in seen.items()}
    chosen.cycle(models, xmmda.ensembles(first), REPORTS, obs_error=obs_error)
    return seen


@pytest.mark.parametrize("points", [12, 8])
def test_each_model_is_handed_its_own_kind_and_coordinates(rng, points):
    seeds, schemes = [2**60 + 1, 5, 7], ["a", "bb", "c", "d", "e"]
    array = on_ring(12, 3, rng).assign_coords(seed=("member", seeds))
    dataset = on_ring(points, 5, rng).to_dataset().assign_coords(scheme=("member", schemes))
    seen = handed(Filter(), {"array": array, "dataset": dataset.assign(other=2 * dataset.h)})
    for ours, theirs in zip(seen["array"], seen["dataset"], strict=True):
        assert isinstance(ours, xr.DataArray)
        assert isinstance(theirs, xr.Dataset)
        assert ours.seed.values.tolist() == seeds
        assert theirs.scheme.values.tolist() == schemes
        assert "scheme" not in ours.coords
        assert "seed" not in theirs.coords


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_a_model_given_as_a_dataarray_may_be_written_for_a_dataset(rng, parallel):
    first = xmmda.ensembles({"fine": on_ring(12, 6, rng), "coarse": on_ring(9, 6, rng)})

    def run(step):
        return Filter().cycle(dict.fromkeys(first, step), first, REPORTS, obs_error=1.0, parallel=parallel)

    of_arrays, of_datasets = run(lambda h, *_: h / 2), run(lambda state, *_: state.assign(h=state["h"] / 2))
    xr.testing.assert_equal(of_arrays.analysis, of_datasets.analysis)
    with pytest.raises(xmmda.CycleError, match=r"AttributeError.*on a Dataset, KeyError.*wind"):
        run(lambda state, *_: state.assign(h=state["wind"]))


def test_without_an_increment_a_coarser_model_keeps_its_state(rng):
    first = {"fine": on_ring(12, 6, rng), "coarse": on_ring(9, 6, rng)}
    idle = Filter(method="pooled", inflation=1.0, bias=None, model_error=None)
    assert_allclose(handed(idle, first, 1e6)["coarse"][-1], first["coarse"], atol=1e-6)


def test_bounds_hold_on_a_models_own_grid(rng):
    first = {name: on_ring(points, 6, rng).clip(0) for name, points in (("a", 12), ("b", 30), ("c", 7))}
    seen = handed(Filter(bounds=(0, None), reference="a"), first, 0.1)
    assert min(state.min() for states in seen.values() for state in states) == 0


@pytest.mark.slow
def test_each_set_learns_its_own_factor():
    case = twin_experiment(Lorenz96(), {"a": 20}, cycles=100, interval=0.05, obs_error=1.0)
    obs = {
        "bold": case.obs[:, ::2].assign_attrs(standard_error=0.5),
        "timid": case.obs[:, 1::2].assign_attrs(standard_error=2.0),
    }
    run = Filter().cycle({"a": Lorenz96()}, case.initial, obs)
    assert_allclose(run.history.obs_error_factor[-1].sel(set=list(obs)), [2, 0.5], rtol=0.15)
    assert (run.analysis.mean("member") - case.truth)[50:].std() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [Filter(obs_error_rate=0), Filter(inflation=1.1), Filter.paper(radius=3)])
def test_the_errors_can_be_taken_as_stated(chosen):
    case = twin(5)
    assert (chosen.cycle(MODELS, case.initial, case.obs, obs_error=3.0).history.obs_error_factor == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 0.01])
def test_a_stored_run_goes_on_with_new_or_overlapping_observations(tmp_path, window):
    case, chosen = twin(9), Filter(window=window)
    for part in slice(3), slice(3, 5), slice(4, 7), slice(7, 8), slice(None):
        run = chosen.cycle(MODELS, case.initial, case.obs[part], store=tmp_path)
    whole = chosen.cycle(MODELS, case.initial, case.obs)
    assert_allclose(run.analysis, whole.analysis, atol=1e-10)
    xr.testing.assert_allclose(run.history, whole.history)
    with pytest.raises(xmmda.InputError, match="other observations"):
        chosen.cycle(MODELS, case.initial, case.obs[5:].copy(data=case.obs[5:] + 1), store=tmp_path)


@pytest.mark.slow
def test_a_run_that_stopped_early_does_not_skip_its_observations(tmp_path):
    case = twin(8)
    failing = MODELS | {"weak": lambda state, start, end: state * (1 if end < 0.25 else np.nan)}
    with pytest.raises(xmmda.CycleError):
        Filter().cycle(failing, case.initial, case.obs[:6], store=tmp_path)
    with pytest.raises(xmmda.InputError, match="stopped early"):
        Filter().cycle(MODELS, case.initial, case.obs[6:], store=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "done", "lag"), [("run-1", 3, 1), ("run-2-default", 8, 0)])
def test_old_stores_go_on_with_only_new_observations(tmp_path, name, done, lag):
    case, runs = twin(done + 2), []
    for first in 0, done:
        store = shutil.copytree(Path(__file__).parents[1] / "fixtures" / name, tmp_path / str(first))
        runs.append(Filter().cycle(MODELS, case.initial, case.obs[first:], lag=lag, store=store))
    assert_allclose(runs[0].analysis, runs[1].analysis)
