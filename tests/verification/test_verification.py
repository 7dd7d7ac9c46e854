import numpy as np
import pytest
import xarray as xr
import xskillscore
from numpy.testing import assert_allclose

import xmmda


@pytest.fixture
def case():
    rng, coords = np.random.default_rng(0), {"time": np.arange(20), "site": np.arange(4)}
    models = {
        name: xr.DataArray(rng.normal(size=(20, 4, n)), coords, ("time", "site", "member"))
        for name, n in (("a", 5), ("b", 8))
    }
    return models, xr.DataArray(rng.normal(size=(20, 4)), coords, ("time", "site"))


@pytest.mark.slow
def test_scores_agree_with_xskillscore_and_their_definitions(case):
    models, obs = case
    scores = xmmda.verify({"raw": xmmda.ensembles(models), "alone": models["a"]}, obs)
    assert scores.forecast.values.tolist() == ["a", "b", "pooled", "alone"]
    for name, members in (*models.items(), ("pooled", xr.concat(models.values(), "member"))):
        own, size = scores.sel(forecast=name), members.sizes["member"]
        apart = abs(members - members.rename(member="other")).sum(["member", "other"]) / (
            2 * size * (size - 1)
        )
        assert_allclose(own.crps, xskillscore.crps_ensemble(obs, members))
        assert_allclose(own.crps_fair, (abs(members - obs).mean("member") - apart).mean())
        assert_allclose(own.rmse, xskillscore.rmse(obs, members.mean("member")))
        assert_allclose(own.bias, (members - obs).mean())
        assert_allclose(own.spread, members.var("member", ddof=1).mean() ** 0.5)


def test_all_forecasts_are_scored_on_the_same_cases(case):
    models, obs = case
    scores = xmmda.verify(
        {"late": models["a"][10:].rename("x"), "gappy": models["a"].where(obs.site > 0)}, obs
    )
    assert scores.cases == 30
    assert_allclose(scores.crps, float(xskillscore.crps_ensemble(obs[10:, 1:], models["a"][10:, 1:])))


def test_scores_by_time_and_by_variable(case):
    models, obs = case
    forecast, observed = (xr.Dataset({"t": data, "u": 2 * data}) for data in (models["a"], obs))
    scores = xmmda.verify(forecast, observed, by="time")
    assert_allclose(
        scores.crps.sel(variable="u")[0], 2 * xskillscore.crps_ensemble(obs, models["a"], dim="site")
    )
    with pytest.raises(xmmda.OptionError, match="choose from 'time'"):
        xmmda.verify(forecast, observed, by="lead")


def test_a_single_run_scores_its_absolute_error(case):
    models, obs = case
    run = models["a"].mean("member")
    assert_allclose(xmmda.verify({"run": run}, obs).crps, abs(run - obs).mean())
