"""What holds between variables: their order, and whose bounds one pair is."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda
from xmmda.cli.console import say
from xmmda.cli.values import chains
from xmmda.kernels.ordering import beneath, uncrossed

COORDS = {"time": pd.date_range("2024-01-01", periods=30), "station": list("abcdef")}
DIMS = *COORDS, "member"
SHAPE = 30, 6, 8


def rising(*names, units=None):
    """Models and observations in which each variable is a little above the one before."""
    rng = np.random.default_rng(0)
    signal = rng.normal(20, 3, (*SHAPE[:2], 1))

    def draw(noise):
        steps = rng.exponential(0.4, (len(names), *SHAPE))
        values = signal + rng.normal(0, noise, SHAPE) + steps.cumsum(axis=0)
        attrs = {"units": units} if units else {}
        return xr.Dataset({name: (DIMS, own, attrs) for name, own in zip(names, values, strict=True)}, COORDS)

    return xmmda.ensembles({"a": draw(0.3), "b": draw(0.3)}), draw(1.5).isel(member=0)


@pytest.mark.slow
@pytest.mark.parametrize("members", [None, 25])
@pytest.mark.parametrize("operation", ["backtest", "assimilate"])
def test_a_chain_holds_in_every_member_and_the_marginals_stay(operation, members):
    models, obs = rising("p", "q", "r")
    free, kept = (
        getattr(xmmda.Filter(ordered=ordered, members=members, obs_error=1), operation)(models, obs)
        for ordered in (None, [("p", "q", "r")])
    )
    assert ((kept.p <= kept.q) & (kept.q <= kept.r)).all()
    if operation == "backtest":
        assert (free.p > free.q).any()
    scores = xmmda.verify({"free": free, "kept": kept}, obs)
    for name in "crps", "spread":
        np.testing.assert_allclose(*scores[name], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "units", "is_known"),
    [
        (("d2m", "t2m"), "degC", True),
        (("2m_dewpoint_temperature", "2m_temperature"), None, True),
        (("tasmin", "tasmax"), "degC", True),
        (("t2m_min", "t2m_max"), "degC", True),
        (("si10", "i10fg"), "m s-1", True),
        (("wind_speed", "wind_gust"), "m s-1", True),
        (("ws_100m", "gust"), "m s-1", False),
        (("d2m", "t850"), "K", False),
        (("tmin_anomaly", "tmax_anomaly"), "K", False),
    ],
)
def test_known_quantities_are_ordered_by_default(names, units, is_known):
    models, _ = rising(*names, units=units)
    forecast = models.mmda.combine(model_error=4.0)
    assert bool((forecast[names[0]] <= forecast[names[1]]).all()) == is_known


def test_the_paper_and_unmarked_anomalies_are_left_alone():
    models, _ = rising("tmin", "tmax")
    anomalies = models - models.mean()
    for data, make in (models, xmmda.Filter.paper), (anomalies, xmmda.Filter):
        forecast = make(model_error=4.0).combine(data)
        xr.testing.assert_identical(forecast, make(model_error=4.0, ordered=None).combine(data))
        assert (forecast.tmin > forecast.tmax).any()


@pytest.mark.slow
def test_units_may_differ_in_single_precision():
    models, _ = rising("d2m", "t2m", units="degC")
    models["t2m"] = (models.t2m + 273.15).assign_attrs(units="K")
    forecast = models.astype("float32").chunk(time=10).mmda.combine(model_error=4.0).compute()
    assert (forecast.d2m + 273.15 <= forecast.t2m).all()
    assert (forecast.d2m <= forecast.t2m - 273.15).all()
    assert float(forecast.d2m.mean()) == pytest.approx(float(models.d2m.mean()), abs=0.1)


def test_order_and_bounds_hold_together():
    models, _ = rising("p", "q")
    forecast = (models - 20).mmda.combine(ordered=[("p", "q")], bounds={"p": (0, None)}, model_error=4.0)
    assert ((forecast.p >= 0) & (forecast.p <= forecast.q)).all()


def test_members_exchange_values_where_no_quantile_crosses():
    rng = np.random.default_rng(0)
    upper = rng.normal(size=(50, 12))
    lower = rng.permuted(upper - 0.1, axis=1)
    lower[:, 0] = upper[:, 0] = np.nan
    lower, upper = uncrossed(lower, upper)
    exchanged = beneath(lower, upper)
    assert (exchanged[:, 1:] <= upper[:, 1:]).all()
    np.testing.assert_allclose(np.sort(exchanged), np.sort(lower), atol=1e-12)
    np.testing.assert_array_equal(beneath(exchanged, upper), exchanged)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"ordered": ("p", "q")}, "ordered cannot be"),
        ({"ordered": [("p", "z")]}, "names 'z'"),
        ({"ordered": [("p", "q"), ("q", "p")]}, "circle"),
        ({"ordered": [("p", "q")], "bounds": {"p": (5, None), "q": (None, 1)}}, "no room"),
    ],
)
def test_an_impossible_order_is_refused(options, said):
    with pytest.raises(xmmda.OptionError, match=said):
        rising("p", "q")[0].mmda.combine(**options)


def test_the_flag_takes_chains():
    assert chains("d2m:t2m, a:b:c") == [("d2m", "t2m"), ("a", "b", "c")]
    assert chains("none") is None


def rain_and(name, mean, **attrs):
    rng = np.random.default_rng(0)
    rain = DIMS, np.maximum(rng.normal(0, 3, SHAPE), 0), {"units": "mm"}
    model = xr.Dataset({"tp": rain, name: (DIMS, rng.normal(mean, 3, SHAPE), attrs)}, COORDS)
    return xmmda.ensembles({"a": model, "b": model})


@pytest.mark.parametrize(
    ("name", "mean", "attrs", "pair"),
    [
        ("nameless", 0, {}, (0, None)),
        ("u10", 20, {}, (0, None)),
        ("t", 20, {"units": "degC"}, (0, None)),
        ("t2m", 280, {"units": "K"}, (0, 100)),
    ],
)
def test_one_pair_of_bounds_spares_what_can_lie_beyond_it(name, mean, attrs, pair):
    models = rain_and(name, mean, **attrs)
    with pytest.warns(xmmda.XmmdaWarning, match=f"'{name}' can lie beyond"):
        forecast = models.mmda.combine(bounds=pair)
    xr.testing.assert_identical(forecast, models.mmda.combine(bounds={"tp": pair}))


def test_the_advice_names_its_variables_and_keeps_the_bounds_in_force(capsys):
    models = rain_and("level", 20)
    with pytest.warns(xmmda.XmmdaWarning) as caught:
        models.mmda.combine(bounds={"level": (-5, 50)})
    advice = re.search(r"bounds=(\{.*\})", str(caught[0].message))[1]
    assert ast.literal_eval(advice) == {"level": (-5, 50), "tp": (0, None)}
    say("", caught[0].message)
    assert "--bounds level=-5.0:50.0,tp=0: for" in capsys.readouterr().err
