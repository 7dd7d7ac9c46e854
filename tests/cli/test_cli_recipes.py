"""The recipes of docs/files.md, run as they are written on files laid out as their sources lay them out."""

import re
from itertools import product
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from downloads import LAT, LON, PATTERN, message, monthly, write

from xmmda.files import open_file

PAGE = (Path(__file__).parents[2] / "docs" / "files.md").read_text("utf-8")


@pytest.fixture
def follow(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def follow(title):
        block = re.search(rf"\*\*{title}.*?```sh\n(.*?)```", PAGE, re.DOTALL)[1].replace("\\\n", "")
        return "".join(run(line.removeprefix("xmmda ")).output for line in block.splitlines())

    return follow


@pytest.mark.slow
def test_ecmwf_open_data_with_gefs(follow):
    """Both have 2 mm of rain in every six hours."""
    for step in (6, 12):
        ifs = []
        for n in range(3):
            kind = {"number": n, "typeOfProcessedData": "pf" if n else "cf"}
            ifs += [message(279 + n, step=step, **kind), message(5, paramId=165, step=step, **kind)]
            ifs += [message(np.full(12, step / 3000), paramId=228, stepRange=f"0-{step}", **kind)]
            ncep = {"centre": "kwbc", "number": n}
            rain = message(np.full(12, 2), paramId=228228, stepRange=f"{step - 6}-{step}", **ncep)
            write(f"gefs/gep{n:02}.t00z.pgrb2s.0p25.f{step:03}", [message(281 + n, step=step, **ncep), rain])
        write(f"ifs/20230601000000-{step}h-enfo-ef.grib2", ifs)
        write(f"gefs/geavg.t00z.pgrb2s.0p25.f{step:03}", [message(0, centre="kwbc", template=2, step=step)])
    assert "converted to the intervals" in follow("ECMWF open data")
    result = open_file("forecast.nc")
    np.testing.assert_allclose(result.tp, 0.002, atol=1e-6)
    np.testing.assert_allclose(result.t2m.mean(["member", "time"]), 281 + PATTERN, atol=0.01)


@pytest.mark.slow
def test_tigge(follow):
    days, biases = range(1, 7), {"ecmf": 1, "rjtd": 3}
    write(
        "tigge.grib",
        [
            message(280 + day + bias + (n - 1) / 5, centre=centre, number=n, dataDate=20230600 + day, step=24)
            for (centre, bias), day, n in product(biases.items(), days, range(3))
        ],
    )
    write("analysis.grib", [message(280 + day, template=0, dataDate=20230601 + day) for day in days])
    assert "ecmf (3 members), rjtd (3 members)" in follow("TIGGE")
    misses = (
        (open_file("hindcast.nc").t2m.mean("member") - PATTERN).mean(["latitude", "longitude"]) - 280 - days
    )
    assert misses[0] == pytest.approx(2, abs=0.01)
    assert abs(misses[-1]) < 1


@pytest.mark.slow
def test_c3s_seasonal_systems_against_era5(follow):
    """Each month is ten degrees warmer than the last, so a month's slip would show."""
    steps = {6: 720, 7: 1464}
    write(
        "seas5.grib",
        [monthly(10 * m + 2 * n, 202300 + m, number=n, step=steps[m]) for m in steps for n in (0, 1)],
    )
    grid = {"latitude": LAT, "longitude": LON}
    truth = xr.DataArray(
        np.add.outer([60, 70, 80], PATTERN), {"forecastMonth": [1, 2, 3], **grid}, name="t2m"
    )
    months = pd.date_range("2023-06-01", periods=3, freq="MS")
    (truth[:2] - 2).expand_dims(number=[0, 1], indexing_time=months[:1]).to_netcdf("glosea6.nc")
    truth.rename(forecastMonth="valid_time").assign_coords(valid_time=months).to_netcdf("era5_monthly.nc")
    headings, *rows = (re.split(r"  +", line) for line in follow("C3S").splitlines())
    biases = [float(row[headings.index("bias [K]")]) for row in rows]
    assert biases == pytest.approx([1, 1, -2, -2, -0.5, -0.5], abs=1e-3)


@pytest.mark.slow
def test_wrf_members_against_a_station_table(follow):
    dims = "Time", "south_north", "west_east"
    lon, lat = np.meshgrid(LON, LAT[::-1])
    for n, hour in product(range(4), (11, 12)):
        Path(f"mem{n}").mkdir(exist_ok=True)
        fields = {
            "T2": (dims, [0 * lat + 283 + 4 * n], {"units": "K"}),
            "XLAT": (dims, [lat]),
            "XLONG": (dims, [lon]),
        }
        fields |= {
            "ZNU": (("Time", "bottom_top"), [[0.9, 0.8]]),
            "Times": ("Time", [b"2023-06-01_%d:00:00" % hour]),
        }
        xr.Dataset(fields).to_netcdf(f"mem{n}/wrfout_d01_2023-06-01_{hour}", engine="netcdf4")
    with ZipFile("stundenwerte_TU_01550_akt.zip", "w") as archive:
        archive.writestr("Metadaten_Geographie_01550.txt", "1550;719.00;47.4000;11.0000;20080101; ;Au")
        archive.writestr(
            "produkt_tu_stunde_01550.txt",
            "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n"
            "1550;2023060111;3;12.0;80;eor\n1550;2023060112;3;18.0;70;eor\n",
        )
    assert "2 used" in follow("WRF")
    analysis = open_file("analysis.nc").T2.mean("member").isel(south_north=1, west_east=1)
    np.testing.assert_allclose(analysis, [285.15, 291.15], atol=0.3)


def test_info_takes_the_flags_for_tables(run, tmp_path):
    (tmp_path / "a.csv").write_text("Tag,Uhr,Wert\n2023-06-01,12:00,1\n2023-06-01,13:00,k.A.\n")
    said = run(f"info {tmp_path}/a.csv --columns time=Tag+Uhr,zone=+2 --missing k.A.").output
    assert "2023-06-01 10:00:00 to 2023-06-01 11:00:00" in said
    assert "--columns" in run(f"info {tmp_path}/a.csv", status=1).output


def test_an_unforeseen_error_is_one_line_that_names_the_files(run, case, monkeypatch):
    monkeypatch.setattr("xmmda.files.open_ensembles", lambda *_, **__: {}["dimension"])
    said = run("combine a.nc b.nc -o out.nc", status=1).output
    assert re.fullmatch(r"xmmda: error: a\.nc, b\.nc: cannot be used \(KeyError.*\n", said)
    monkeypatch.setenv("XMMDA_TRACEBACK", "1")
    with pytest.raises(KeyError):
        run("combine a.nc b.nc -o out.nc")
