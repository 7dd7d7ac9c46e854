"""Messages that differ in a key that defines their quantity or their time."""

import numpy as np
import pytest
import xarray as xr
from downloads import HOUR, START, message, write

import xmmda
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files import open_ensembles, valid_times

RAIN = {"centre": "kwbc", "paramId": 228228, "stepRange": "0-12"}


def least(data):
    return {name: round(float(field.min()), 3) for name, field in data.items()}


def scaled(name, value, factor=0):
    return {f"scaleFactorOf{name}": factor, f"scaledValueOf{name}": value}


def chance(value, hundredths):
    keys = {"productDefinitionTemplateNumber": 9, "probabilityType": 1} | scaled("UpperLimit", hundredths, 2)
    return message(value, template=8, **RAIN, **keys)


def soil(value, top, bottom):
    keys = {"typeOfFirstFixedSurface": 106, "typeOfSecondFixedSurface": 106}
    keys |= scaled("FirstFixedSurface", top, 2) | scaled("SecondFixedSurface", bottom, 2)
    return message(value, centre="kwbc", paramId=130, **keys)


@pytest.mark.slow
def test_probabilities_have_their_own_names_and_units(tmp_path):
    path = write(tmp_path / "a.grib", [chance(80, 25), chance(30, 1000)])
    data = open_ensembles(path)
    assert least(data) == {"tp_probability_above_0p25": 80, "tp_probability_above_10": 30}
    assert data.tp_probability_above_10.units == "%"
    write(path, [chance(80, 25), message(2, template=8, **RAIN)])
    assert least(open_ensembles(path)) == {"tp": 2}
    assert list(least(open_ensembles(path, variable="tp_probability_above_0p25")).values()) == [80]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"template": 2, "derivedForecast": 4}, "spread"),
        ({"template": 6, "percentileValue": 90}, "percentile_90"),
        ({"template": 0, "typeOfGeneratingProcess": 7}, "error"),
    ],
)
def test_a_product_is_not_blended_with_values(tmp_path, keys, name):
    paths = [write(tmp_path / "a.grib", [message(1)]), write(tmp_path / "b.grib", [message(2, **keys)])]
    with pytest.raises(InputError, match=f"the {name}"):
        open_ensembles(paths)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("template", "key"),
    [(40, "constituentType"), (55, "tileIndex"), (15, "statisticalProcess"), (0, "typeOfFirstFixedSurface")],
)
def test_files_that_differ_in_a_qualifier_are_variables_and_not_members(tmp_path, template, key):
    codes = (198, 199) if template == 0 else (2, 3)
    paths = [
        write(
            tmp_path / f"{i}.grib",
            [message(i, paramId=130, template=0, productDefinitionTemplateNumber=template, **{key: code})],
        )
        for i, code in enumerate(codes)
    ]
    data = open_ensembles({"m": paths})
    assert (sorted(least(data).values()), data.sizes["member"]) == ([0, 1], 1)


def test_layers_share_an_axis_unless_they_share_a_top(tmp_path):
    stacked = open_ensembles(write(tmp_path / "a.grib", [soil(1, 0, 10), soil(2, 10, 40)]))
    assert stacked.depthBelowLandLayer.values.tolist() == [0, 0.1]
    paths = [write(tmp_path / f"{bottom}.grib", [soil(bottom, 0, bottom)]) for bottom in (10, 200)]
    assert least(open_ensembles({"m": paths})) == {"t_0_to_0p1": 10, "t_0_to_2": 200}
    with pytest.raises(InputError, match="0_to_2"):
        open_ensembles(dict(zip("ab", paths, strict=True)))


def test_pressures_keep_their_fractions(tmp_path):
    levels = [{"typeOfFirstFixedSurface": 100} | scaled("FirstFixedSurface", p) for p in (96250, 150, 100)]
    data = open_ensembles(write(tmp_path / "a.grib", [message(1, paramId=130, **keys) for keys in levels]))
    assert data.isobaricInhPa.values.tolist() == [962.5, 1.5, 1]


@pytest.mark.parametrize(("unit", "seconds"), [(0, 60), (13, 900), (14, 1800), (254, 1), (11, 21600)])
def test_grib_1_steps_in_any_unit(tmp_path, unit, seconds):
    keys = {"sample": "regular_ll_sfc_grib1", "indicatorOfUnitOfTimeRange": unit}
    data = open_ensembles(write(tmp_path / "a.grib", [message(1, **keys, P1=step) for step in (1, 7)]))
    assert (data.lead / np.timedelta64(seconds, "s")).values.tolist() == [1, 7]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "end", "days"),
    [
        ((3, 1, 3, 1), "2023-08-01", 31),
        ((3, 1, 3, 3), "2023-10-01", 92),
        ((1, 0, 4, 1), "2024-06-01", 366),
        ((2, -(2**31 - 1), 2, 3), "2023-06-03", 3),  # -1 in two's complement
    ],
)
def test_totals_over_the_calendars_months_and_from_before_the_start(tmp_path, steps, end, days):
    names = "indicatorOfUnitOfTimeRange", "forecastTime", "indicatorOfUnitForTimeRange", "lengthOfTimeRange"
    keys = dict(zip(names, steps, strict=True))
    data = open_ensembles(write(tmp_path / "a.grib", [message(1, template=8, paramId=228228, **keys)]))
    assert (valid_times(data), data.tp_period) == (np.datetime64(end), days * 24 * HOUR)
    assert data.tp.cell_methods == "time: sum"


def test_a_message_that_cannot_be_read_does_not_spoil_the_file(tmp_path):
    odd = message(2, paramId=165, forecastTime=3, indicatorOfUnitOfTimeRange=200)
    with pytest.warns(XmmdaWarning, match="message 2 cannot be read.*unit 200"):
        data = open_ensembles(write(tmp_path / "a.grib", [message(1), odd]))
    assert (least(data), valid_times(data)) == ({"t2m": 1}, START)


def test_totals_that_cfgrib_opened_have_lost_their_periods(tmp_path):
    path = write(tmp_path / "a.grib", [message(1, **RAIN)])
    total = xr.load_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)
    with pytest.warns(XmmdaWarning, match="does not say over what period"):
        xmmda.ensembles({"a": total, "b": total})
