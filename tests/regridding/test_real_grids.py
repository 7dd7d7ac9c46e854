import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import globe, grid, smooth, stations

from xmmda.grids.axes import latitude_longitude
from xmmda.regridding import regridder


def load(path):
    return xr.load_dataset(path, decode_times=False, decode_timedelta=False)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("formats/A1B_north_america.nc", 1e-3),
        ("formats/camse_unstructured_grid.nc", 1e-3),
        ("formats/landsea.nc", 1e-2),
        ("formats/nemo_1m_20150101-20150201_grid-T.nc", 1e-3),
        ("formats/oisst_reduced.nc", 2e-2),
        ("formats/ostia_monthly.nc", 1e-3),
        ("formats/small_FC_167_mon_19601101.nc", 2e-3),
        ("formats/small_rotPole_precipitation.nc", 1e-4),
        ("formats/wrfout_d03_subset.nc", 1e-6),
        ("uwme/srftGrid.nc", 1e-5),
    ],
)
def test_a_known_field_is_recovered_between_the_points(real_data, name, tolerance):
    data = load(real_data / name)
    lat, lon = xr.broadcast(*latitude_longitude(data.set_coords(list(data.data_vars))))
    rng = np.random.default_rng(0)
    picked = rng.integers(lat.size, size=500)
    on_points = stations(lat.values.ravel()[picked], lon.values.ravel()[picked])
    field = smooth(lat, lon).reset_coords(drop=True)
    assert_allclose(regridder(data, on_points)(field), on_points, atol=1e-6)

    shift = float(lat.max() - lat.min()) / 300 * rng.normal(size=(2, 500))
    between = stations((on_points.lat + shift[0]).clip(-90, 90), on_points.lon + shift[1])
    result = regridder(data, between)(field)
    assert result.notnull().mean() > 0.9
    assert abs(result - between).max() < tolerance


def test_an_unstructured_globe_has_no_holes(real_data):
    data = load(real_data / "formats" / "camse_unstructured_grid.nc")
    result = regridder(data, grid(np.linspace(-90, 90, 61), range(0, 360, 3)))(data).T850
    assert data.T850.min() <= result.min(skipna=False) < result.max() <= data.T850.max()


def test_an_ocean_grid_has_no_seam_and_no_land(real_data):
    data = load(real_data / "formats" / "nemo_1m_20150101-20150201_grid-T.nc")
    result = regridder(data, globe(1, west=0.2))(data).tos.squeeze()
    assert result.sel(lat=-58.5).notnull().all()
    assert result.sel(lat=slice(20, 28), lon=slice(0, 25)).isnull().all()
    assert result.sel(lat=slice(86, 90)).notnull().all()


def test_stations_on_a_curvilinear_forecast(real_data):
    forecast = load(real_data / "uwme" / "srftGrid.nc").forecast
    table = pd.read_csv(real_data / "uwme" / "stations_20040131.csv")
    result = regridder(forecast, stations(table.lat, table.lon))(forecast).mean("model")
    assert 0.8 < result.notnull().mean() < 1
    assert np.sqrt(((result - table.temperature.to_numpy()) ** 2).mean()) < 4


def test_a_station_list_maps_to_itself(real_data):
    data = load(real_data / "uwme" / "srft.nc")
    matrix = regridder(data, data).matrix
    assert_array_equal(matrix.toarray(), np.eye(matrix.shape[0]))
