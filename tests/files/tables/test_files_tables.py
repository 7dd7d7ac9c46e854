"""Tables of observations, as people save and type them."""

import re

import numpy as np
import pytest
import xarray as xr

from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files import describe, observed_variables, open_observations, standard_error

CLEAN = """station,time,lat,lon,temperature
007,2004-01-31 06:00,46.5,-131.0,281.483
Orléans,2004-01-31 06:00,47.9,1.9,
Orléans,2004-01-31 06:00,47.9,1.9,-2.5
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "obs.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_observations(tmp_path / "obs.csv", **options)

    return read


def test_every_row_is_kept_and_labels_stay_text(read, tmp_path):
    obs = read(CLEAN, error=1.5, units="K")
    assert obs.temperature.dims == ("observation",)
    np.testing.assert_array_equal(obs.temperature, [281.483, np.nan, -2.5])
    assert obs.station.values.tolist() == ["007", "Orléans", "Orléans"]
    assert (obs.time == np.datetime64("2004-01-31T06")).all()
    assert obs.lon.values.tolist() == [-131, 1.9, 1.9]
    assert obs.temperature.attrs == {"units": "K", "standard_error": 1.5}
    assert "temperature [no units]" in describe(tmp_path / "obs.csv")


def dated(spelling):
    return CLEAN.replace("2004-01-31 06:00", spelling)


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "Surface reports, January\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "headings": CLEAN.replace("station,time,lat,lon", "Station ID,Time (UTC),LAT,Longitude"),
    "repeated headings": CLEAN.replace("483\n", "483\n" + CLEAN.splitlines()[0] + "\n"),
    "date and clock": CLEAN.replace("time", "date,time").replace("31 06", "31,06"),
    "date in parts": dated("2004,1,31,6").replace("time", "year,month,day,hour"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "hemispheres": CLEAN.replace("46.5,-131.0", "46°30'N,131W"),
    **{f"missing as {mark}": CLEAN.replace(",\n", f",{mark}\n") for mark in ("NA", "#N/A", "-9999")},
    **{
        spelling: dated(spelling)
        for spelling in (
            *("31/01/2004 06:00", "1/31/2004 6:00 AM", "31.01.04 06:00", "2004013106", "31 Jan 2004 06:00"),
            *("2004-01-31T06:00:00Z", "2004-01-31T07:00+01:00", "2004/01/31 06:00"),
        )
    },
}


@pytest.mark.parametrize("way", SAME)
def test_other_ways_to_save_give_the_clean_result(read, way):
    xr.testing.assert_identical(read(SAME[way]), read(CLEAN))


def test_a_legacy_code_page_is_assumed_aloud_or_given(read):
    with pytest.warns(XmmdaWarning, match="line 3 is not UTF-8"):
        xr.testing.assert_identical(read(CLEAN.encode("cp1252")), read(CLEAN))
    xr.testing.assert_identical(read(CLEAN.encode("cp850"), encoding="cp850"), read(CLEAN))


@pytest.mark.parametrize("footer", ["Total,,142.3,-127.2,279", "Source: our own network"])
def test_a_footer_is_left_out_aloud(read, footer):
    with pytest.warns(XmmdaWarning, match="line 5"):
        xr.testing.assert_identical(read(CLEAN + footer), read(CLEAN))


def test_an_ambiguous_date_is_settled_by_the_user_or_another_row(read):
    table = "time,site,x1\n03/04/2004,1,2\n"
    with pytest.raises(InputError, match=r"obs\.csv: line 2: '03/04/2004'.*dayfirst"):
        read(table)
    assert read(table, dayfirst=False).time.dt.month.values.tolist() == [3]
    assert read(table + "13/04/2004,1,2\n").time.dt.month.values.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN.replace("-2.5", "2..5"), "line 4: '2..5' in the column 'temperature'"),
        (CLEAN.replace("-2.5", "2,5"), "line 4 has 6 cells"),
        (CLEAN[:-10], "line 4 has 3 cells"),
        (dated("06:00"), "line 2: '06:00'.*not a date"),
        (dated("38017.25"), "spreadsheet's day count"),
        (dated("2004-02-30"), "not a date"),
        (CLEAN.split("\n", 1)[1], "no row names the columns"),
        (CLEAN.split("\n", 1)[0], "no rows"),
        (CLEAN.replace("lon", "latitude"), "heading of its own"),
        ('site,p\n1,"1,013"\n', "decimal="),
    ],
)
def test_a_malformed_table_names_the_line_and_the_cause(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_spreadsheet_is_not_mistaken_for_text(read):
    with pytest.raises(FileError, match="save a spreadsheet as CSV"):
        read(b"PK\x03\x04\x14\x00\x06\x00\x08\x08")


def test_units_errors_and_other_coordinates(read):
    obs = read("time,site,Temp (°C),error,network\n0.05,3,1.5,0.2,=A1\n0.1,4,2.5,0.3,b\n")
    assert observed_variables(obs) == ["Temp"]
    assert obs.Temp.attrs["units"] == "°C"
    assert standard_error(obs, "Temp").values.tolist() == [0.2, 0.3]
    assert (obs.time.values.tolist(), obs.site.values.tolist()) == ([0.05, 0.1], [3, 4])
    assert obs.network.values.tolist() == ["=A1", "b"]
    assert read("lat,lon,t\ndeg,deg,K\n1,2,3\n").t.attrs == {"units": "K"}
