"""Station tables as national services write them, and the ways to say what detection cannot know."""

import numpy as np
import pytest
import xarray as xr
from downloads import forecast

import xmmda
from xmmda.exceptions import FileError, InputError, OptionError, XmmdaWarning
from xmmda.files import describe, observed_variables, open_observations, standard_error

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "obs.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return open_observations(tmp_path / "obs.txt", **options)

    return read


def stamps(obs):
    return [str(time)[:16] for time in obs.time.values]


GHCN = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,TMAX,TMAX_ATTRIBUTES\n"
KNMI = """# SOURCE: KNMI; these series are "inhomogeneous
# STN         LON(east)   LAT(north)  ALT(m)      NAME
# 344         4.447       51.962      -4.30       Rotterdam
# T         : Temperatuur; in 0.1 graden Celsius
# RH        : Uursom; -1 voor <0.05 mm
# STN,YYYYMMDD,   HH,   DD,    T,   RH
#
  344,20230601,   12,  990,  183,   -1
  344,20230601,   24,  200,     ,   12
"""
USGS = """# U.S. Geological Survey
#    TS_ID   Parameter Description
agency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t05331000\t2023-06-01 07:00\tCDT\t1200\tP
USGS\t05331000\t2023-06-01 18:00\tCST\tIce\tP
"""
SERVICES = {
    "ndbc": (
        "#YY  MM DD hh mm WDIR WSPD   PRES  WTMP\n#yr  mo dy hr mn degT m/s     hPa  degC\n"
        "2023 06 01 12 00  99  4.5  999.0  18.3\n2023 06 02 00 00 999 99.0 9999.0 999.0\n",
        {"WDIR": [99, NAN], "WSPD": [4.5, NAN], "PRES": [999, NAN], "WTMP": [18.3, NAN]},
    ),
    "ndbc before 1999": (
        "YY MM DD hh WD WSPD\n23 06 01 12 10 99.0\n23 06 02 00 20 3.0\n",
        {"WSPD": [NAN, 3]},
    ),
    "knmi": (KNMI, {"T": [18.3, NAN], "RH": [0, 1.2], "DD": [NAN, 200], "lat": [51.962] * 2}),
    "dwd": (
        "STATIONS_ID;MESS_DATUM;QN;TT_10;eor\n 44;202306011200; 3; 18.3;eor\n 44;202306020000; 3;-999;eor\n",
        {"TT_10": [18.3, NAN]},
    ),
    "usgs": (USGS, {"7_00060": [1200, NAN]}),
    "isd": (
        "STATION,DATE,SOURCE,QUALITY_CONTROL,WND,TMP\n"
        '1,2023-06-01T12:00:00,4,V020,"200,1,N,0046,1","-0083,1"\n'
        '1,2023-06-02T00:00:00,4,V020,,"+0500,3"\n',
        {"TMP": [-8.3, NAN]},
    ),
    "airports": (
        "#DEBUG: Format Typ -> comma\nstation,valid,tmpf,p01i,metar\n"
        "DSM,2023-06-01 12:00,M,T,KDSM 011200Z\nDSM,2023-06-02 00:00,61.0,0.02,KDSM 020000Z\n",
        {"tmpf": [NAN, 61], "p01i": [0, 0.02]},
    ),
    "thredds": (
        'time,latitude[unit="degrees_north"],longitude[unit="degrees_east"],T[unit="K"]\n'
        "2023-06-01T12:00:00Z,1,2,280\n2023-06-02T00:00:00Z,1,2,NaN\n",
        {"T": [280, NAN], "lat": [1, 1]},
    ),
}


@pytest.mark.parametrize("service", SERVICES)
def test_hourly_tables(read, service):
    text, expected = SERVICES[service]
    obs = read(text)
    assert stamps(obs) == ["2023-06-01T12:00", "2023-06-02T00:00"]
    for name, values in expected.items():
        np.testing.assert_array_equal(obs[name], values, err_msg=name)


@pytest.mark.parametrize(
    ("text", "name", "values", "units"),
    [
        (
            "STATION,DATE,PRCP,FRSHTT\n1,2023-06-01,0.12,010000\n1,2023-06-02,99.99,0\n",
            "PRCP",
            [0.12, NAN],
            "inch",
        ),
        (
            GHCN + 'A,2023-06-01,1,2,3,X,"  217",",,E"\nA,2023-06-02,1,2,3,X,"  555",",G,E"\n',
            "TMAX",
            [21.7, NAN],
            "degC",
        ),
        (GHCN + 'A,2023-06-01,1,2,3,X,21.7,",,E"\nA,2023-06-02,1,2,3,X,22,",,E"\n', "TMAX", [21.7, 22], None),
        ("GME00111445,20230601,TMAX,217,,,E,\nGME00111445,20230602,PRCP,5,,,E,\n", "PRCP", [NAN, 0.5], "mm"),
    ],
)
def test_daily_tables(read, text, name, values, units):
    obs = read(text, variable=name)
    assert (stamps(obs), obs[name].attrs.get("units")) == (["2023-06-01T00:00", "2023-06-02T00:00"], units)
    np.testing.assert_array_equal(obs[name], values)


def test_a_services_column_meets_the_forecast_of_that_quantity(read, tmp_path):
    model = forecast(290, "t2m", units="K").assign_coords(lat=[53.0, 52, 51], lon=[3.0, 4, 5, 6])
    with pytest.warns(XmmdaWarning, match="'DD', 'RH' match none"):
        assert xmmda.verify(model, read(KNMI)).bias == pytest.approx(290 - 291.45)
    assert read(KNMI, units={"T": "0.1 K"})["T"][0] == 183
    said = describe(tmp_path / "obs.txt")
    assert all(words in said for words in ("by KNMI", "time is YYYYMMDD + HH", "T is in units of 0.1 degC"))


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("time (EDT)", "2023-06-01 08:30"),
        ("Time UTC+2", "2023-06-01 14:30"),
        ("datetime_jst", "202306012130"),
        ("date,time [Europe/Berlin]", "01.06.2023,14:30"),
        ("time", "2023-06-01 05:30 PDT"),
        ("time,timezone", "2023-06-01 18:00,+05:30"),
        ("Local time,time (UTC)", "2023-06-01 00:00,2023-06-01 12:30"),
        ("date,hhmm", "20230601,1230"),
        ("yyyy,mm,dd,hh,mm", "2023,6,1,12,30"),
        ("year,doy,hour,min", "2023.0,152,12,30"),
        ("Day,Month,Year,Time", "1,6,2023,12:30"),
    ],
)
def test_ways_to_write_a_time(read, headings, cells):
    obs = read(f"{headings},t\n{cells},1\n{',' * cells.count(',')},2\n", dayfirst=True)
    assert (stamps(obs), observed_variables(obs)) == (["2023-06-01T12:30", "NaT"], ["t"])


def test_a_zone_that_is_unclear_must_be_given(read):
    for heading in ("time (local)", "time (CST)"):
        with pytest.raises(InputError, match="unknown or ambiguous; give it with columns="):
            read(f"{heading},t\n2023-11-05 00:30,1\n")
    chicago = {"columns": {"zone": "America/Chicago"}}
    assert stamps(read("time (local),t\n2023-11-05 00:30,1\n", **chicago)) == ["2023-11-05T05:30"]
    with pytest.raises(InputError, match=r"line 2.*twice or never"):
        read("time,t\n2023-11-05 01:30,1\n", **chicago)


def test_columns_and_missing_say_what_cannot_be_detected(read):
    text = "Estação;Data;Hora;Temp;Erro\nA1;2023-06-01;1200;18,3;0,5\n"
    text += "A1;2023-06-01;0030;s/d;0,5\nA1;2023-06-01;100;-88;1\n"
    with pytest.raises(InputError, match="columns="):
        read(text)
    columns = {"time": ["Data", "Hora"], "station": "Estação", "lat": -15.8, "lon": "-47.9", "t2m": "Temp"}
    with pytest.raises(InputError, match=r"line 3: 's/d'.*missing="):
        read(text, columns=columns, variable="t2m")
    obs = read(text, columns=columns | {"error": "Erro"}, missing=["s/d", -88])
    assert [stamp[-5:] for stamp in stamps(obs)] == ["12:00", "00:30", "01:00"]
    np.testing.assert_array_equal(obs.t2m, [18.3, NAN, NAN])
    assert (obs.lon[2], obs.station[2], standard_error(obs, "t2m")[2]) == (-47.9, "A1", 1)
    with pytest.raises(OptionError, match="gives 'Date' for 'time'; the headings are 'Estação'"):
        read(text, columns={"time": "Date", "station": "Estação"})


def test_a_column_that_was_not_asked_for_never_blocks_a_file(read):
    text = 'id,station,lat,lon,elev,t,gust,gust,,p\n1,A,1,2,3,4,5,6,x,"1,013"\n2,A,1,2,~3,5,G7,7,y,990\n'
    obs = read(text, variable="t")
    assert (obs.t.values.tolist(), list(obs)) == ([4, 5], ["t"])
    with pytest.warns(XmmdaWarning, match="'G7' in the column 'gust'.*left out"):
        assert "t" in read(text, decimal=".")


def test_nines_are_missing_only_where_they_cannot_be_values(read):
    obs = read("lat,lon,t,p\n1,2,999.9,999.9\n1,2,12.5,1004.0\n")
    assert (obs.t.isnull().values.tolist(), obs.p.values.tolist()) == ([True, False], [999.9, 1004])


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [None, "temp"])
def test_pressure_is_the_level_only_of_a_forecast_on_levels(read, chosen):
    rows = "".join(f"2023-06-01 12:00,47,11,{p},{t}\n" for p, t in ((85000, 281), (50000, 252)))
    obs = read("time,lat,lon,pres (Pa),temp\n" + rows, variable=chosen)
    levels = xr.DataArray([850.0, 500.0], dims="level", attrs={"units": "hPa"})
    model = xr.concat([forecast(280), forecast(250)], "level").assign_coords(level=levels)
    assert xmmda.verify(model, obs).bias == -1.5
    assert xmmda.verify(model.sel(level=500), obs).bias == -2
    assert (
        xmmda.verify(
            forecast(1000, "pres", units="hPa"), read("time,lat,lon,pres (Pa),temp\n" + rows)[["pres"]]
        ).bias
        == 325
    )


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\x01\r\r\n123\r\r\nISMD01 EDZW 011200\r\r\nBUFR\x00\x01\x10\x04\x00", "truncated"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary DART obs_seq"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"METAR EDDF 011220Z 24008KT CAVOK 21/09 Q1018=\n", "METAR"),
        (b'{"type": "FeatureCollection"}', "JSON"),
    ],
)
def test_other_formats_are_refused_by_name(read, content, name):
    with pytest.raises(FileError, match=rf"obs\.txt: is .*{name}"):
        read(content)


@pytest.mark.parametrize("headings", ["date,HR,t", "date,hour,mm", "date,hour,min,max"])
def test_a_variable_is_not_taken_for_part_of_the_time(read, headings):
    obs = read(f"{headings}\n2023-06-01{',5' * headings.count(',')}\n")
    assert list(obs) == [name for name in headings.split(",") if name not in ("date", "hour")]
