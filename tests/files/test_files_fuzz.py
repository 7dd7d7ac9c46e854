"""Damaged input gives a result or one of our errors, which names the file. No net catches for the parsers."""

import random
import warnings

import numpy as np
import pytest
import xarray as xr

from xmmda.exceptions import XmmdaError, XmmdaWarning
from xmmda.files import open_observations
from xmmda.files.netcdf.classic import require_whole
from xmmda.files.time.decoding import decode_times

TRIALS = 300
TABLES = [
    "station,time,lat,lon,t (degC),error\nA,2023-06-01 12:00,46°30'N,11.5,18.3,0.5\nB,31/05/2023,47,12,T,1\n",
    "#YY  MM DD hh mm WSPD ATMP\n#yr  mo dy hr mn m/s degC\n2023 06 01 12 00 MM 8.3\n23 6 1 24 0 99.0 1\n",
    "# 344 4.4 51.9 -4.3 R\n# STN,YYYYMMDD,HH,T\n344,20230601,12,183\n",
    "year;doy;hhmm;tz;site;t;t_qc\n2023;152;1230;Asia/Tokyo;1;1.013,5;4\n",
    "time (hours since 2023-06-01),x,t\n1.5,2,3\n",
    "GME00111445,20230601,TMAX,217,,,E,\nGME00111445,20230602,PRCP,5,,,E,\n",
]
UNITS = ["hours since 1990-01-02 03:04:05.5 -6:00", "3 months after 19900102T03Z", "day as %Y%m%d.%f"]
PIECES = [
    *"\"',;\t\n\r #-+./:0192eTZ()[]_%²٣\0é",
    "",
    "99999999999999999999",
    "1e999",
    "inf",
    "time",
    "lat",
    "sep=",
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        piece = rng.choice([*PIECES, text[rng.randrange(len(text) + 1) :][:9]])
        text = text[:at] + piece + text[at + rng.choice([0, 1, 1, 4, 30]) :]
    return text


def outcomes(action, inputs, name=""):
    """How many inputs were read, and how many refused."""
    refused = 0
    for given in inputs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XmmdaWarning)
            try:
                action(given)
            except Exception as error:
                refused += 1
                if not isinstance(error, XmmdaError) or name not in str(error):
                    pytest.fail(f"{given!r} gave {error!r}")
    return len(inputs) - refused, refused


@pytest.mark.slow
def test_tables_and_their_dates(tmp_path):
    def read(text):
        (tmp_path / "a.csv").write_bytes(text.encode())
        open_observations(tmp_path / "a.csv")

    rng = random.Random(0)
    assert min(outcomes(read, [damaged(rng.choice(TABLES), rng) for _ in range(TRIALS)], "a.csv")) > 40


def test_time_units():
    def read(given):
        units, calendar, number = given
        decode_times(xr.Dataset({"t": ("n", [number, 20230601], {"units": units, "calendar": calendar})}))

    rng = random.Random(0)
    calendars, numbers = (
        ["standard", "360_day", "julian", "none"],
        [0, 1, -1.5, np.nan, np.inf, 1e9, 1e30, 19990101],
    )
    inputs = [
        (damaged(rng.choice(UNITS), rng), rng.choice(calendars), rng.choice(numbers)) for _ in range(TRIALS)
    ]
    assert min(outcomes(read, inputs)) > 40


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_the_classic_header(tmp_path, form):
    path = tmp_path / "a.nc"
    data = xr.Dataset({"t": (("time", "x"), np.ones((2, 3)), {"units": "K"})}, {"x": [1.0, 2, 3]}, {"a": 1.5})
    data.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=["time"])
    whole, rng = path.read_bytes(), random.Random(0)

    def read(change):
        at, byte, length = change
        path.write_bytes((whole[:at] + bytes([byte]) + whole[at + 1 :])[:length])
        require_whole(path)

    changes = [
        (
            rng.randrange(4, len(whole)),
            rng.choice([0, 1, 7, 128, 255]),
            rng.choice([None, None, rng.randrange(300)]),
        )
        for _ in range(TRIALS)
    ]
    assert min(outcomes(read, changes, "a.nc")) > 40
