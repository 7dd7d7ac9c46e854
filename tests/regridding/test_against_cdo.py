"""CDO as the oracle. Run with ``-s`` to see the differences."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import globe, grid, noisy, rotated

from xmmda.exceptions import FileError
from xmmda.regridding import open_regridder, regridder

pytestmark = pytest.mark.skipif(shutil.which("cdo") is None, reason="cdo is not installed")

REGION = grid(np.arange(60, 30, -0.75), np.arange(-20, 25, 0.75))
CASES = {
    "global, coarser": (globe(2.5), globe(7.2, west=-179)),
    "global, finer": (grid(np.linspace(90, -90, 37), range(0, 360, 5)), globe(2, west=0.7)),
    "region from global": (globe(2.5), REGION),
    "region, overhanging": (REGION, grid(np.arange(25.1, 66, 2), np.arange(-26.2, 30, 2))),
    "date line": (
        grid(range(-15, 16), range(160, 201)),
        grid(np.arange(-9.3, 9, 1.7), np.arange(-195.2, -165, 1.7)),
    ),
}


def cdo(operator, source, target, folder):
    source.to_netcdf(folder / "source.nc")
    target.to_netcdf(folder / "target.nc")
    command = ["cdo", "-s", "-b", "F64", f"{operator},target.nc", "source.nc", f"{operator}.nc"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{operator}.nc"


def assert_agrees(ours, path, source):
    theirs = xr.load_dataset(path)[ours.name].values
    assert_array_equal(np.isnan(ours), np.isnan(theirs))
    difference = np.nanmax(np.abs(ours.values - theirs)) / float(source.max() - source.min())
    print(f"difference over range: {difference:.1e}")
    assert difference < 1e-6


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "operator"), [("linear", "remapbil"), ("conservative", "remapcon")])
def test_rectilinear(case, method, operator, tmp_path):
    source, target = noisy(CASES[case][0]), CASES[case][1]
    ours = regridder(source, target, method=method)(source)
    assert_agrees(ours, cdo(operator, source, target, tmp_path), source)


def test_conservative_with_land(tmp_path):
    source, target = noisy(globe(5)).where(globe(5) < 0.5), globe(12)
    ours = regridder(source, target, method="conservative", min_cover=0)(source)
    assert_agrees(ours, cdo("remapcon", source, target, tmp_path), source)


def test_rotated_pole(tmp_path):
    source, target = noisy(rotated(40, 190)), grid(np.arange(40.1, 60), np.arange(-5.2, 25))
    assert_agrees(regridder(source, target)(source), cdo("remapbil", source, target, tmp_path), source)


def test_gaussian_grid_with_cf_bounds(real_data, tmp_path):
    path = real_data / "formats" / "tas_Amon_CanESM2_rcp85_r1i1p1_200701-200712.nc"
    source = xr.load_dataset(path, decode_times=False).isel(time=[0]).drop_encoding()
    ours = regridder(source, globe(6), method="conservative")(source).tas
    assert_agrees(ours, cdo("remapcon", source, globe(6), tmp_path), source.tas)


@pytest.mark.parametrize(("method", "operator"), [("linear", "genbil"), ("conservative", "gencon")])
def test_cdo_weight_files(method, operator, tmp_path):
    source, target = noisy(REGION), CASES["region, overhanging"][1]
    path = cdo(operator, source, target, tmp_path)
    expected = regridder(source, target, method=method)(source)
    xr.testing.assert_allclose(open_regridder(path)(source), expected, atol=1e-9)
    renamed = source.rename(lat="latitude", lon="longitude").T
    assert_allclose(open_regridder(path, renamed, target)(renamed), expected, atol=1e-9)


def test_weights_on_gradients_are_refused(tmp_path):
    with pytest.raises(FileError, match="not a matrix"):
        open_regridder(cdo("genbic", globe(10), globe(30), tmp_path))
