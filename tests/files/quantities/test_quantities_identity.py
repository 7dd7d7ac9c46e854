"""Two fields meet only if they are the same thing."""

import numpy as np
import pytest
import xarray as xr
from downloads import HOUR, START, forecast, over, report

import xmmda
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files import ensembles, match_variables, standardise


def at(data, name, value, **attrs):
    return data.assign_coords({name: ((), value, attrs)})


def total(values, hours, periods):
    return over(forecast(values, "rain", hours, units="mm", cell_methods="time: sum"), periods)


AIR = {"standard_name": "air_temperature"}
DIFFERENT = {
    "dew_point_temperature, but 'skt' of 'a' is surface_temperature": (
        forecast(1, "skt"),
        forecast(1, "d2m"),
    ),
    "specific_humidity.*relative_humidity": [
        forecast(1, standard_name=f"{kind}_humidity") for kind in ("relative", "specific")
    ],
    "700 hPa.*850 hPa": (
        at(forecast(1), "plev", 85000, units="Pa"),
        at(forecast(1), "level", 700, units="mb"),
    ),
    "100 m above.*10 m above": [at(forecast(1), "height", metres, units="m") for metres in (10, 100)],
    "2 m above.*925 hPa": (at(forecast(1), "p", 925, units="hPa", axis="Z"), at(forecast(1), "height", 2)),
    "200 m below.*50 m below": (at(forecast(1), "depth", 50), at(forecast(1), "z", -200, positive="up")),
    "a minimum.*a maximum": [
        forecast(1, cell_methods=f"time: {m}imum within days time: mean") for m in ("max", "min")
    ],
    "a maximum.*a plain value": (forecast(1, "tas", **AIR), forecast(1, "tasmax", **AIR)),
    "a mean.*a point": [forecast(1, cell_methods=f"area: mean time: {m}") for m in ("point", "mean")],
    "an anomaly.*a full value": (forecast(1, **AIR), forecast(1, standard_name="air_temperature_anomaly")),
    "24 h in the model 'a' but 6 h": (total(1, [24], 24), total(1, [24], 6)),
    "12 h in the model 'a' but 6 h": [
        over(forecast(1, hours=[12, 24], cell_methods="time: maximum"), hours) for hours in (12, 6)
    ],
}


@pytest.mark.parametrize("message", DIFFERENT)
def test_different_things_are_refused_naming_both(message):
    with pytest.raises(InputError, match=message):
        ensembles(dict(zip("ab", DIFFERENT[message], strict=True)))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (at(forecast(1), "height", 2.0, units="m"), at(forecast(1), "height", 1.5, units="m")),
        (at(forecast(1), "plev", 85000, units="Pa"), at(forecast(1), "level", 850, units="hPa")),
        (at(forecast(1), "depth", 0.5), at(forecast(1), "depth", 5)),
        (forecast(1, "msl", standard_name="air_pressure_at_mean_sea_level"), forecast(1, "prmsl")),
        (forecast(1, cell_methods="time: sum"), forecast(1, cell_methods="time: mean")),
        (forecast(1, "s", units="1", long_name="Salinity"), forecast(1, "salt", units="ppt")),
        (forecast(1, "so", units="0.001"), forecast(1, "so", units="PSS-78")),
        (forecast(1, "ssta", units="K"), forecast(1, "ssta", units="degC")),
    ],
)
def test_the_same_thing_written_differently_is_not_changed(a, b):
    (field,) = ensembles({"a": a, "b": b}).data_vars.values()
    np.testing.assert_array_equal(field[0], field[1])


@pytest.mark.parametrize(
    ("ours", "theirs", "factor"),
    [
        (
            {"name": "z", "units": "m2 s-2", "standard_name": "geopotential"},
            {"name": "hgt", "units": "dam"},
            98.0665,
        ),
        ({"name": "tprate", "units": "m s**-1"}, {"name": "prate", "units": "kg m-2 s-1"}, 1e-3),
        ({"units": "K", "units_metadata": "temperature: difference"}, {"units": "degF"}, 5 / 9),
    ],
)
def test_exact_conversions(ours, theirs, factor):
    (field,) = ensembles({"a": forecast(2 * factor, **ours), "b": forecast(2, **theirs)}).data_vars.values()
    assert field[1].mean() == pytest.approx(2 * factor)


def test_a_parameter_pairs_with_its_like_among_its_relatives():
    def model(**statistics):
        return xr.merge(forecast(len(m), n, cell_methods=f"time: {m}", **AIR) for n, m in statistics.items())

    both = ensembles({"a": model(tg="mean", tx="maximum"), "b": model(high="maximum", usual="mean")})
    assert {name: field[1].mean() for name, field in both.items()} == {"tg": 4, "tx": 7}


def test_the_user_may_pair_different_parameters_but_not_levels():
    a, b = forecast(1, "x", **AIR), forecast(2, "y", standard_name="surface_temperature")
    assert ensembles({"a": a, "b": b}, variable={"a": "x", "b": "y"}).x.mean() == 1.5
    stacked = xr.concat([at(a, "level", p, units="hPa") for p in (850, 500)], "model", coords="all")
    with pytest.raises(InputError, match=r"850 hPa.*500 hPa"):
        standardise(stacked)


def test_observations_of_another_thing_are_refused_and_doubtful_ones_draw_a_warning():
    daily = forecast(1, cell_methods="time: mean")
    with pytest.raises(
        InputError, match="observed 't' is a maximum in time, but the forecast's 't' is a mean"
    ):
        xmmda.verify(daily, report(1.0, cell_methods="time: maximum"))
    # The user may have taken the maxima of t2m, which leaves its name as it was.
    with pytest.warns(XmmdaWarning, match="paired all the same"):
        match_variables(report(1.0, "tmax"), forecast(1, "t2m"))
    with pytest.raises(InputError, match="period of 24 h, but the forecast's 'rain' is over a period of 6 h"):
        xmmda.verify(total(1, [12], 6), over(report(1.0, "rain", cell_methods="time: sum"), 24))
    assert xmmda.verify(total(1, [12], 6), over(report(1.0, "rain", cell_methods="time: sum"), 6)).bias == 0


def test_short_totals_add_up_to_a_long_one_and_gaps_stay_in_their_own_interval():
    short = total([1, 2, np.nan, 4, 5, 6], [12, 24, 36, 48, 60, 72], 12)
    with pytest.warns(XmmdaWarning, match="converted"):
        both = ensembles({"a": short, "b": total([3, 10, 21], [24, 48, 72], [24, 48, 72])})
    days = both.rain.sel(time=START + np.array([24, 48, 72]) * HOUR).mean(["member", "lat", "lon"])
    np.testing.assert_allclose(days, [[3, np.nan, 11], [3, 7, 11]])
    xr.testing.assert_identical(ensembles(both), both)


def test_means_since_the_start_become_means_over_intervals():
    since, own = (
        over(forecast(values, hours=[6, 12], cell_methods="time: mean"), periods)
        for values, periods in (([2, 3], [6, 12]), ([2, 4], 6))
    )
    with pytest.warns(XmmdaWarning, match="'a' is over periods of 6 to 12 h"):
        assert (
            ensembles({"a": since, "b": own}).t.mean(["member", "lat", "lon"]).values.tolist() == [[2, 4]] * 2
        )


def test_verify_scores_in_the_first_forecasts_unit_and_warns_of_observations_in_another():
    pascals, hectopascals = forecast(101_300, "p", units="Pa"), forecast(1014, "slp", units="hPa")
    scores = xmmda.verify({"h": hectopascals, "p": pascals}, report(1012.0, "p"))
    np.testing.assert_allclose(scores.bias, [2, 1])
    assert scores.bias.units == "hPa"
    with pytest.warns(XmmdaWarning, match="about 1012 where the forecast is 1.013e\\+05.*units="):
        xmmda.verify(pascals, report(1012.0, "p"))


def test_a_model_may_be_called_pooled():
    scores = xmmda.verify(ensembles({"pooled": forecast(1), "b": forecast(3)}), report(0.0))
    assert scores.bias.to_series().to_dict() == {"pooled": 1, "b": 3, "all pooled": 2}


def test_the_bounds_of_leads_give_periods_too():
    def hindcast(values, begins):
        data = (
            forecast(values, "rain", [6, 12], cell_methods="time: sum")
            .rename(time="lead")
            .expand_dims(init=[START])
        )
        lead = "lead", [6, 12], {"units": "hours", "bounds": "edges"}
        return data.assign_coords(lead=lead, edges=(("lead", "two"), np.transpose([begins, [6, 12]])))

    with pytest.warns(XmmdaWarning, match="converted"):
        both = ensembles({"a": hindcast([1, 3], [0, 0]), "b": hindcast([1, 2], [0, 6])})
    assert both.rain.mean(["init", "member", "lat", "lon"]).values.tolist() == [[1, 2]] * 2
