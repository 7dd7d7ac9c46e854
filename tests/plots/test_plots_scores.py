import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda import plots


@pytest.fixture(scope="module")
def case():
    """A calibrated ensemble whose spread varies by site, one half as wide, and one with a single member."""
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("2020", periods=3), "site": np.arange(1500)}
    draws = rng.normal(size=(21, 3, 1500)) * np.geomspace(0.2, 5, 1500)
    draws = xr.DataArray(draws, coords, ("member", "time", "site"), "t", {"units": "K"})
    good = draws[1:]
    models = {"good": good, "narrow": good.copy(data=good.values / 2), "lone": good[:1]}
    return xmmda.ensembles(models), draws[0]


def test_rank_histogram(case):
    ax = plots.rank_histogram(*case)
    shares = {patch.get_label(): patch.get_data().values for patch in ax.patches}
    assert list(shares) == ["good", "narrow", "pooled"]
    np.testing.assert_allclose(shares["good"], 10, atol=1.5)
    assert min(shares["narrow"][[0, -1]]) > 20


def test_spread_against_error(case):
    ax = plots.spread_error(*case)
    ratios = {line.get_label(): line.get_ydata() / line.get_xdata() for line in ax.lines[:2]}
    np.testing.assert_allclose(ratios["good"], 1, atol=0.25)
    np.testing.assert_allclose(ratios["narrow"], 2, atol=0.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("spread [K]", "RMSE [K]")


def test_no_spread_at_all(case):
    with pytest.raises(xmmda.InputError, match="more than one member"):
        plots.spread_error(case[0].sel(model=["lone"]), case[1])


@pytest.mark.slow
def test_skill_by_time_and_overall(case):
    scores = xmmda.verify(*case, by="time")
    ax = plots.skill(scores)
    crps = scores["crps"]
    expected = 100 * (1 - crps.sel(forecast="lone") / crps.sel(forecast="pooled"))
    np.testing.assert_allclose(ax.lines[2].get_ydata(), expected)
    assert ax.get_ylabel() == "CRPS skill against pooled [%]"
    overall = xmmda.verify(*case)
    bars = plots.skill(overall, score="rmse", against=None).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], overall["rmse"])
    with pytest.raises(xmmda.OptionError, match="'narrow'"):
        plots.skill(scores, against="best")


def scores_along(**coords):
    shape = [len(values) for values in coords.values()]
    crps = xr.DataArray(np.arange(1.0, 1 + np.prod(shape)).reshape(shape), coords).expand_dims(forecast=["a"])
    return crps.to_dataset(name="crps").assign_coords(cases=(tuple(coords), np.ones(shape, int)))


def test_skill_by_lead_averages_over_starts():
    scores = scores_along(init=[0, 1], lead=np.array([6, 12], "m8[h]").astype("m8[ns]"))
    ax = plots.skill(scores, against=None)
    assert ax.get_xlabel() == "lead [h]"
    assert ax.lines[0].get_xydata().tolist() == [[6, 2], [12, 3]]


def test_single_cases_are_smoothed_in_any_calendar():
    scores = scores_along(time=xr.date_range("2000", periods=30, freq="YS", calendar="360_day"))
    ax = plots.skill(scores, against=None)
    assert ax.get_ylabel() == "CRPS\nrunning mean of 3 times"
    assert ax.lines[0].get_xydata()[:2].tolist() == [[2000, 1.5], [2001, 2]]


@pytest.mark.slow
def test_a_long_name_leaves_room_for_the_lines():
    ax = plots.skill(scores_along(lead=[1, 2]).assign_coords(forecast=[r"$\nothing$" * 8]), against=None)
    ax.figure.canvas.draw()
    assert ax.get_position().width > 0.5
