"""Each score against its definition and another library, given only the members that are present."""

from importlib import import_module

import numpy as np
import pytest
import xarray as xr
import xskillscore
from numpy.testing import assert_allclose

import xmmda

THRESHOLDS = [0.5, 4.0]


def rps(y, x, edges):
    return xskillscore.rps(xr.DataArray(y), xr.DataArray(x, dims="member"), np.array(edges), dim=[]).item()


class Equations:
    """The definitions, for members along the first axis, under the names that scoringrules gives them."""

    def crps_ensemble(y, x, estimator, **_):
        pairs = len(x) * (len(x) - (estimator == "fair"))
        return abs(x - y).mean() - abs(x - x[:, None]).sum() / pairs / 2

    def brier_score(happened, chance):
        return (chance - happened) ** 2

    def es_ensemble(y, x, **_):
        return np.linalg.norm(x - y, axis=-1).mean() - np.linalg.norm(x - x[:, None], axis=-1).mean() / 2

    def vs_ensemble(y, x, weights, **_):
        expected = np.sqrt(abs(x[:, None] - x[..., None])).mean(axis=0)
        return (weights * (np.sqrt(abs(y - y[:, None])) - expected) ** 2).sum()


@pytest.fixture(params=["equations", pytest.param("scoringrules", marks=pytest.mark.slow)])
def oracle(request):
    """scoringrules compiles for some seconds as it is imported."""
    return Equations if request.param == "equations" else import_module(request.param)


def peers(oracle):
    return {
        "crps": lambda y, x: oracle.crps_ensemble(y, x, estimator="nrg", backend="numpy"),
        "crps_fair": lambda y, x: oracle.crps_ensemble(y, x, estimator="fair", backend="numpy"),
        "brier": lambda y, x: [oracle.brier_score(float(y > t), np.mean(x > t)) for t in THRESHOLDS],
        "rps": lambda y, x: rps(y, x, THRESHOLDS),
        "coverage": lambda y, x: np.quantile(x, 0.05) <= y <= np.quantile(x, 0.95),
        "spread": lambda y, x: x.var(ddof=1),
    }


def of_each_case(peer, members, obs):
    cases = zip(obs.values.ravel(), members.values.reshape(obs.size, -1), strict=True)
    return np.array([peer(y, x[np.isfinite(x)]) for y, x in cases], float).reshape(*obs.shape, -1)


@pytest.mark.parametrize("weights", [None, "area"])
def test_scores_of_single_places(seasonal, oracle, weights):
    members, obs = (each[:6] for each in (seasonal[0]["poor"], seasonal[1]))
    members = members.where((members.member != 1) | (members.lon > 0))
    found = xmmda.verify(
        members, obs, scores=[*peers(oracle), "rmse", "bias"], thresholds=THRESHOLDS, weights=weights
    )
    area = np.cos(np.radians(obs.lat)).broadcast_like(obs) ** bool(weights)
    for name, peer in peers(oracle).items():
        expected = np.average(of_each_case(peer, members, obs), (0, 1, 2), area.values)
        assert_allclose(found[name].values.ravel(), expected ** (0.5 if name == "spread" else 1), rtol=1e-10)
    assert_allclose(found.rmse, xskillscore.rmse(members.mean("member"), obs, weights=area), rtol=1e-10)
    assert_allclose(found.bias, xskillscore.me(members.mean("member"), obs, weights=area), rtol=1e-10)


@pytest.mark.parametrize("weights", [None, "area"])
def test_scores_of_whole_fields(seasonal, oracle, weights):
    members, obs = seasonal[0]["good"].copy(), seasonal[1].copy()
    members[3, 0, 0, 0] = obs[5, 1, 1] = np.nan
    found = xmmda.verify(members, obs, scores=["energy", "variogram"], weights=weights, by="time").squeeze()
    area = (np.cos(np.radians(obs.lat)).broadcast_like(obs[0]) ** bool(weights)).values.ravel()
    for i in range(len(obs)):
        known = np.isfinite(obs[i].values.ravel())
        y, x, w = obs[i].values.ravel()[known], members[i].values.reshape(6, -1)[known].T, area[known]
        x, w = x[np.isfinite(x).all(axis=1)], w / w.mean()
        energy = oracle.es_ensemble(y * w**0.5, x * w**0.5, backend="numpy")
        variogram = oracle.vs_ensemble(y, x, np.outer(w, w), backend="numpy")
        assert_allclose([found.energy[i], found.variogram[i]], [energy, variogram], rtol=1e-10)


def other_years(obs, i):
    return obs[i % 2 :: 2].drop_isel(time=i // 2).drop_vars("time").rename(time="member")


@pytest.mark.slow
def test_climatology_and_terciles_are_of_the_same_season_in_other_years(seasonal):
    forecasts, obs = seasonal
    found = xmmda.verify(forecasts, obs, scores=["crps", "rps"], against="climatology", by=["time", "place"])
    for i in (0, 7, 23):
        sample, own = other_years(obs, i), found.isel(time=i)
        crps = xskillscore.crps_ensemble(obs[i], sample, dim=[])
        assert_allclose(own.crps.sel(forecast="climatology"), crps, rtol=1e-10)
        edges = sample.quantile([1 / 3, 2 / 3], "member").rename(quantile="category_edge")
        expected = xskillscore.rps(obs[i], forecasts["good"][i].dropna("member"), edges, dim=[])
        assert_allclose(own.rps.sel(forecast="good"), expected, rtol=1e-10)
        thirds = ((edges.category_edge - (obs[i] < edges)) ** 2).sum("category_edge")
        assert_allclose(own.rps_skill.sel(forecast="good"), 1 - expected / thirds, atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the observations of 't' have too few other years")
@pytest.mark.parametrize(
    ("times", "stamps"),
    [
        (xr.date_range("2000", periods=20, freq="D"), None),
        (xr.date_range("2000", periods=40, freq="6h"), None),
        (xr.date_range("2000", periods=800, freq="D", calendar="noleap"), None),
        (xr.date_range("2000", periods=9, freq="MS"), xr.date_range("2000", periods=9, freq="ME")),
        (xr.date_range("2000", periods=60, freq="MS"), xr.date_range("2000", periods=60, freq="ME")),
        (np.arange(12) / 20, None),
    ],
    ids=["days", "hours", "years of days", "months", "years of months", "numbers"],
)
def test_climatology_never_holds_the_observation_that_verifies_it(times, stamps):
    obs = xr.DataArray(np.zeros(len(times)), {"time": times if stamps is None else stamps}, name="t")
    obs[5] = 1
    found = xmmda.verify(obs.assign_coords(time=times), obs, against="climatology", by="time")
    bias = found.bias.sel(forecast="climatology")
    assert bias[5] == -1
    assert bias.max() > 0


@pytest.mark.slow
def test_a_short_record_says_that_its_climatology_has_no_seasons(seasonal):
    forecasts, obs = seasonal
    with pytest.warns(xmmda.XmmdaWarning, match="too few other years"):
        xmmda.verify(forecasts, obs[:4], against="climatology")
    with pytest.warns(xmmda.XmmdaWarning, match="too few other years"):
        xmmda.verify(forecasts, obs[:4], scores="rps")
    with pytest.raises(xmmda.InputError, match="longer record"):
        xmmda.verify(forecasts, obs[:1], against="climatology")


def test_a_value_on_a_threshold_does_not_exceed_it_in_float32():
    obs = xr.DataArray(np.full(3, 0.1, "f4"), {"time": np.arange(3)})
    assert xmmda.verify(0 * obs, obs, thresholds=0.1).brier == 0


def test_fields_without_a_whole_member_are_reported(seasonal):
    members, obs = seasonal[0]["good"], seasonal[1]
    with pytest.warns(xmmda.XmmdaWarning, match="'energy' is NaN"):
        xmmda.verify(members.where((members.member > 0) == (members.lon > 0)), obs, scores="energy")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scores": ["mae"]}, "choose from 'crps'"),
        ({"scores": []}, "choose from 'crps'"),
        ({"scores": "brier"}, "thresholds="),
        ({"scores": "crps", "thresholds": 1}, "'brier' and 'rps'"),
        ({"thresholds": [np.nan]}, "finite numbers"),
        ({"against": "best"}, "'good', 'poor', 'climatology'"),
        ({"weights": "cos"}, "'area'"),
        ({"scores": "energy", "by": "place"}, "all places together"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(seasonal, options, words):
    with pytest.raises(xmmda.OptionError, match=words):
        xmmda.verify(*seasonal, **options)
