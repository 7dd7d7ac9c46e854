"""What changes with a table's size, the units that people type, and the limits."""

import csv

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from xmmda import limits, open_ensembles, open_observations
from xmmda.exceptions import InputError, LimitError, XmmdaWarning
from xmmda.files import match_variables


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "obs.csv").write_text(content)
        return open_observations(tmp_path / "obs.csv", **options)

    return read


@pytest.mark.slow
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_odd_rows_far_down_a_table(read, monkeypatch, delimiter, quoting):
    monkeypatch.setattr("xmmda.files.tables.splitting.BLOCK", 20)
    rng = np.random.default_rng(0)
    names = rng.choice(["a", "b c", "x,y;z", 'the "Rock"', "two\nlines", "é"], 1500, p=[0.9, *[0.02] * 5])
    table = pd.DataFrame({"station": names, "time": pd.date_range("2024", periods=1500, freq="h")})
    table["t"] = np.where(rng.random(1500) < 0.1, np.nan, rng.normal(size=1500).round(3))
    parts = [
        table[i : i + 100].to_csv(index=False, sep=delimiter, quoting=quoting) for i in range(0, 1500, 100)
    ]
    gaps = ["", "\n", '# a "remark\n', f"{delimiter * 2}\n", f"# a{delimiter}b{delimiter}c\n"] * 3
    text = "".join(part + gap for part, gap in zip(parts, gaps, strict=True))
    obs = read(text)
    for name, column in table.items():
        np.testing.assert_array_equal(obs[name], column.to_numpy())
    with pytest.raises(InputError, match=f"line {text.count(chr(10)) + 1}: 'x' in the column 't'"):
        read(text + delimiter.join(["a", "2024-01-01", "x"]))


def test_local_times_across_a_change_of_clocks(read):
    utc = pd.date_range("2024-03-30", periods=72, freq="h", tz="UTC")
    rows = "".join(f"{time:%d.%m.%Y %H:%M},1\n" for time in utc.tz_convert("Europe/Berlin"))
    np.testing.assert_array_equal(read(f"time (Europe/Berlin),t\n{rows}").time, utc.tz_convert(None))
    with pytest.raises(InputError, match=r"line 74.* twice or never"):
        read(f"time (Europe/Berlin),t\n{rows}27.10.2024 02:30,1\n")


def test_a_comma_in_a_name_is_no_decimal_mark(read):
    assert read('site,place,t\n0,"Oslo, Blindern",1.234\n').t == 1.234


@pytest.mark.parametrize(
    ("heading", "cell", "units", "value"),
    [
        ("x1 (Km/h)", "36", "m s-1", 10),
        ("x1 [KPH]", "36", "m s-1", 10),
        ("x1 (Knots)", "3600", "m s-1", 1852),
        ("RAIN (MM)", "12", "m", 0.012),
        ("x1 (MBAR)", "1000", "Pa", 1e5),
        ("x1 (in Hg)", "1", "hPa", 33.8639),
        ("x1", "12.5 mm", "cm", 1.25),
        ("x1", "10°C", "K", 283.15),
        ("x1 (degC)", "10 °C", "K", 283.15),
        ("x1", "50%", "1", 0.5),
    ],
)
def test_units_as_they_are_typed(read, heading, cell, units, value):
    forecast = xr.Dataset({"field": ("site", [0.0], {"units": units})})
    found = match_variables(read(f"site,{heading}\n0,{cell}\n1,NA\n"), forecast)
    np.testing.assert_allclose(found.field, [value, np.nan], rtol=1e-5)


def test_units_that_are_not_understood_are_not_passed_over(read):
    with pytest.warns(XmmdaWarning, match=r"'wind \(Bft\)' is not known as units"):
        read("site,wind (Bft)\n0,3\n")
    assert read("site,wind (Bft)\n0,3\n", units="1")["wind (Bft)"].units == "1"
    with pytest.warns(XmmdaWarning, match="'0.5 in' in the column 'rain'.* left out"):
        read("site,rain,battery\n0,1.5 mm,12\n1,0.5 in,12\n")
    assert list(read("site,sensor,t\n0,2m,1\n1,10m,2\n")) == ["t"]


def test_names_that_were_guarded_from_a_spreadsheet_come_back(tmp_path):
    names = ["-5 m", "=A1", "'=A1", "'s-Hertogenbosch", "a;@b"]
    xr.Dataset({"t": ("station", np.arange(5.0))}, {"station": names}).mmda.to_netcdf(tmp_path / "a.csv")
    assert open_observations(tmp_path / "a.csv")["t"].station.values.tolist() == names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "named"),
    [
        ({"time": 10**8}, "time"),
        ({"number": 10**6}, "number"),
        ({"station": 10**9}, "station"),
        ({"y": 10**5, "x": 10**5}, "lat"),
    ],
)
def test_a_small_file_that_declares_too_much(tmp_path, sizes, named):
    chunks = [10] * len(sizes)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
        for name in "t", named:
            file.createVariable(name, "f4", tuple(sizes), chunksizes=chunks)
    store = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name in "t", named:
        store.create_array(
            name, shape=tuple(sizes.values()), chunks=chunks, dtype="f4", dimension_names=list(sizes)
        )
    for path in tmp_path.iterdir():
        for opener in open_ensembles, open_observations:
            with pytest.raises(LimitError, match=f"{path.name}: the .* of '{named}'"):
                opener(path)


@pytest.mark.parametrize(
    ("limit", "named"),
    [
        ("TABLE_BYTES", "bytes"),
        ("TABLE_ROWS", "rows"),
        ("TABLE_COLUMNS", "columns"),
        ("TABLE_CELLS", "times"),
    ],
)
def test_a_table_past_a_limit(read, monkeypatch, limit, named):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(LimitError, match=rf"obs\.csv: .*{named}"):
        read("site,a,b,c\n" + "0,1,2,3\n" * 4)
