"""Tables in which a column names each row's quantity, and winds that come as speed and direction."""

import numpy as np
import pytest
from reported import departures, matched, weather

from xmmda import open_observations
from xmmda.exceptions import InputError
from xmmda.files import flagged, observed_variables, standard_error

nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(headings, *rows, **options):
        lines = [f"time,lat,lon,{headings}", *(f"2024-01-13 12:00,50,10,{row}" for row in rows)]
        (tmp_path / "obs.csv").write_text("\n".join(lines))
        return open_observations(tmp_path / "obs.csv", **options)

    return read


def test_each_row_keeps_its_units_error_and_flag(read):
    rows = "t2m,281,K,0.5,good", "t2m,50,degF,1.8,good", "u10,3,kt,1,suspect", "rain,T,mm,,good"
    obs = read("Parameter,Value,Unit,Error,Quality", *rows)
    assert observed_variables(obs) == ["t2m", "u10", "rain"]
    assert obs.quantity.values.tolist() == ["t2m", "t2m", "u10", "rain"]
    np.testing.assert_allclose([obs.t2m[:2], standard_error(obs, "t2m")[:2]], [[281, 283.15], [0.5, 1]])
    assert flagged(obs, "u10").values.tolist() == [False, False, True, False]
    assert (obs.rain[3], obs.rain.units) == (0, "mm")


def test_other_columns_of_numbers_place_the_rows(read):
    obs = read(
        "pressure (hPa),what,wert",
        "200,air_temperature (K),221",
        "1000,u,3",
        columns={"quantity": "what", "value": "wert"},
        error=1,
    )
    forecast = weather(T=([290, 220], "K"), u=([5, 9], "m/s"))
    assert departures(forecast, obs) == pytest.approx([-2, 1])
    assert matched(obs, forecast).quantity.values.tolist() == ["T", "u"]


def test_a_type_may_be_an_instruments(read):
    assert observed_variables(read("type,value", "buoy,1", "ship,2")) == ["value"]
    assert observed_variables(read("type,value", "temp,1", "salt,2")) == ["temp", "salt"]
    assert observed_variables(read("variable,value", "t2m,1", variable="value")) == ["value"]


def test_a_value_needs_a_quantity(read):
    with pytest.raises(InputError, match=r"line 3: '2' .* no quantity"):
        read("variable,value", "t2m,1", ",2")


@pytest.mark.parametrize(
    "table",
    [
        ("wind speed (km/h),wind direction,wind speed_error", "18,216.87,3.6"),
        ("variable,value,units,error", "wind_speed,5,m/s,1", "wind_from_direction,216.87,deg,10"),
    ],
)
def test_speed_and_direction_meet_components(read, table):
    forecast = weather(u10=(1, "m s-1"), v10=(1, "m s-1"))
    assert departures(forecast, read(*table)) == pytest.approx([2, 3], abs=1e-3)
    found = matched(read(*table), forecast)
    assert float(standard_error(found, "v10").where(found.v10.notnull()).max()) == pytest.approx(1)


def test_speed_stays_speed_if_the_forecast_has_it(read):
    obs = read("wspd,wdir", "5,90", error=1)
    forecast = weather(wspd=(1, "m s-1"), wdir=(90, "degree"), u10=(1, "m s-1"), v10=(1, "m s-1"))
    assert observed_variables(matched(obs, forecast)) == ["wspd", "wdir"]


def test_the_columns_stay_as_they_were_written(read):
    obs = read("variable,value,units", "t2m,281,K", "u10,3,m/s", "t2m,283,K")
    assert obs.units.values.tolist() == ["K", "m/s", "K"]
    own = obs.where(obs["variable"] == "t2m", drop=True).value
    assert departures(weather(t2m=(280, "K")), own) == pytest.approx([1, 3])
