"""What release 0.3 stored opens, and goes on: ``errors`` and runs of format 3, and the state of a step.

That release wrote the fixtures, which are never regenerated. ``errors-3-NAME.nc`` is its fit of a case's
``past``, and ``errors-3-NAME-forecast.nc`` its mean and spread of the ``following`` starts. ``run-3`` is the
store of the first eight cycles of ``twin``, and ``step-1.nc`` the state after as many steps.
``step-1-members.nc`` has the next step's forecast and restarts.
"""

import shutil
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from released_cases import CASES, moments

from xmmda import Filter
from xmmda.models import Lorenz96, twin_experiment

FIXTURES = Path(__file__).parent / "fixtures"
MODELS = {"weak": Lorenz96(forcing=7), "strong": Lorenz96(forcing=10)}


def twin():
    return twin_experiment(Lorenz96(), dict.fromkeys(MODELS, 6), cycles=10, interval=0.1, obs_error=0.5)


def predictors(name, case):
    """The case of one station has a predictor that tells of its first model's error."""
    return (
        (case.forecast.t.isel(model=0, member=0, drop=True) - case.obs.t).rename("hint")
        if name == "station"
        else None
    )


@pytest.mark.parametrize("name", ["station", "rain", "leads"])
def test_errors_give_the_mean_and_spread_that_they_gave_and_learn_on(name):
    errors, expected = (
        xr.load_dataset(FIXTURES / f"errors-3-{name}{ending}.nc", decode_timedelta=True)
        for ending in ("", "-forecast")
    )
    case = CASES[name]()
    chosen, given = Filter(**case.options), {"errors": errors, "predictors": predictors(name, case)}
    assert errors.xmmda_format_version == 3
    xr.testing.assert_allclose(moments(chosen.combine(case.following, **given)), expected, atol=1e-4)
    assert (chosen.fit(case.following, case.obs, **given)["count"] == case.stored + case.more).all()


def test_a_stored_run_goes_on(tmp_path):
    store, case = shutil.copytree(FIXTURES / "run-3", tmp_path / "run"), twin()
    stored = xr.load_dataarray(store / "analysis-00000000.nc")
    run = Filter().cycle(MODELS, case.initial, case.obs[8:], store=store)
    assert_allclose(run.analysis[:8], stored)
    assert run.errors["count"] == 10
    assert ((run.analysis[8:].mean("member") - case.truth) ** 2).mean() ** 0.5 < 0.5


def test_a_step_goes_on_from_its_state():
    state, members = (xr.load_dataset(FIXTURES / f"step-1{ending}.nc") for ending in ("", "-members"))
    assert state.xmmda_step_version == 1
    restarts = Filter().step(members.forecast.rename("state"), twin().obs, state=state).restarts
    assert_allclose(restarts.mean("member"), members.restarts.mean("member"), atol=1e-4)
