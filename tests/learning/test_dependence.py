"""Members are scenarios: sums over leads, variables and places have the spread that their errors need."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import autoregressive, correlated_models, labelled, moments, smooth

STARTS, LEADS, SITES = 60, 4, 16


def ratio(members, truth):
    return float(
        (members.var("member", ddof=1).mean() / ((members.mean("member") - truth) ** 2).mean()) ** 0.5
    )


@pytest.mark.parametrize(("models", "size", "members"), [(1, 1, 40), (6, 1, None), (2, 6, 40)])
@pytest.mark.slow
def test_leads_and_variables(rng, models, size, members):
    """The error has a correlation of 0.85 between leads and -0.7 between variables, unlike the members."""
    coords = {"init": 10 * np.arange(STARTS), "lead": np.arange(1, LEADS + 1), "site": np.arange(SITES)}

    def labelled_runs(values):
        return xr.DataArray(
            values, coords, ("variable", "lead", "init", "site", "model", "member")[: values.ndim]
        )

    first, second = (autoregressive(rng, 0.85, LEADS, STARTS, SITES) for _ in range(2))
    shared = labelled_runs(np.stack([first, -0.7 * first + np.sqrt(0.51) * second]))
    truth = labelled_runs(20 * rng.normal(size=shared.shape))
    own = labelled_runs(0.2 * rng.normal(size=(*shared.shape, models, size)))
    forecast, truth = (
        each.assign_coords(variable=["a", "b"]).to_dataset("variable")
        for each in (truth + shared + own, truth)
    )
    obs = truth.stack(time=["init", "lead"], create_index=False).drop_vars(["init", "lead"])
    obs = obs.assign_coords(time=(truth.init + truth.lead).values.ravel())
    forecast = forecast.assign_coords(model=list("abcdefgh")[:models])
    later = {"init": slice(40, None)}
    errors = forecast.isel(init=slice(40)).mmda.fit(obs)
    for result in (
        forecast.isel(later).mmda.combine(errors=errors, members=members),
        forecast.isel(later).mmda.backtest(obs, errors=errors, members=members),
    ):
        each = ratio(result.a, truth.a)
        for total in lambda x: x.a.sum("lead"), lambda x: x.a + x.b, lambda x: x.a - x.b:
            assert ratio(total(result), total(truth)) == pytest.approx(each, rel=0.15)
    if members is None:
        assert result.source_model.values.tolist() == np.repeat(forecast.model.values, size).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_places(rng, bounds):
    low = -np.inf if bounds is None else 0
    signal, coords = 2 * smooth(rng, 1, 40, 16, 16), {"time": np.arange(40)}
    forecast, obs = (
        xr.DataArray(np.maximum(each, low), coords, ("time", "y", "x"))
        for each in (signal, signal + smooth(rng, 2, 40, 16, 16))
    )
    forecast = forecast.expand_dims(member=1)
    result = forecast[:, 25:].mmda.combine(errors=forecast[:, :25].mmda.fit(obs, bounds=bounds), members=50)
    blocks = [each.coarsen(x=4, y=4).mean() for each in (result, obs)]
    assert ratio(*blocks) == pytest.approx(ratio(result, obs), rel=0.15)


def test_a_level_that_is_never_observed_keeps_its_spread_and_its_correlation(rng):
    """Errors shrink upwards and reverse their sign. The members show a third of them."""
    profile = xr.DataArray([1.0, 0.5, -0.25], {"level": [1, 2, 3]})
    coords = {"time": np.arange(50), "site": np.arange(15)}
    truth = profile * xr.DataArray(8 * rng.normal(size=(50, 15)), coords)
    misses = rng.normal(size=(50, 15, 1)) + rng.normal(size=(50, 15, 12)) / 3
    forecast = (truth + profile * xr.DataArray(misses, coords, ("time", "site", "member"))).rename("t")
    obs, later = truth.sel(level=[1]).rename("t"), forecast.isel(time=slice(35, None))
    errors = forecast.isel(time=slice(35)).mmda.fit(obs)
    combined, analysis = (
        later.mmda.combine(errors=errors),
        later.mmda.assimilate(obs, errors=errors, obs_error=0.1),
    )
    for level in 2, 3:
        assert ratio(combined.sel(level=level), truth.sel(level=level)) == pytest.approx(1, abs=0.2)
        before, after = (
            abs(each.mean("member") - truth).sel(level=level).mean() for each in (combined, analysis)
        )
        assert after < 0.3 * before


@pytest.mark.slow
def test_places_that_are_never_observed_take_their_neighbours_spread(rng):
    coords = {"time": np.arange(30), "site": np.arange(40)}
    size = xr.DataArray(np.where(np.arange(40) < 20, 1.0, 4.0), dims="site")
    truth = xr.DataArray(50 * rng.normal(size=(30, 40)), coords)
    forecast = truth + size * xr.DataArray(rng.normal(size=(30, 40)), coords)
    errors = forecast.expand_dims(member=1).mmda.fit(truth[:, ::2])
    spread = forecast.expand_dims(member=1).mmda.combine(errors=errors, members=20).std("member").mean("time")
    assert_allclose([spread[1:14:2].mean(), spread[27::2].mean()], [1, 4], rtol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "reference"}, {"members": 9}, {"members": 60}, {"members": 2}]
)
@pytest.mark.parametrize("sizes", [(8, 8, 8), (5, 1, 1)])
def test_split_never_hands_two_models_the_same_members(rng, options, sizes):
    forecast = labelled(correlated_models(rng, 6, sizes))
    combined = forecast.mmda.combine(**options)
    shares = combined.mmda.split(forecast)
    members = shares.stack(all=["model", "member"]).dropna("all").transpose("all", ...).values
    assert len(np.unique(members.round(9), axis=0)) == sum(sizes)
    if options != {"method": "reference"}:
        assert_allclose(moments(shares[0].dropna("member"))[0], moments(combined)[0])
