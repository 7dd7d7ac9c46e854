"""Errors remember the reference that they were learned with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda

pytestmark = pytest.mark.slow


def field(step, size, first=0.0):
    coords = {
        "time": pd.date_range("2024-01-01", periods=6),
        "member": np.arange(size),
        "lat": np.arange(first, 8 - first, step),
        "lon": np.arange(first, 8 - first, step),
    }
    values = np.random.default_rng(size).normal(size=[len(each) for each in coords.values()])
    return xr.DataArray(values, coords, name="t")


@pytest.mark.parametrize("others", [(1, 5), (2, 5, -2)], ids=["one grid", "two grids"])
def test_the_reference_outlasts_a_day_of_its_absence(others, tmp_path):
    models = {"a": field(*others), "b": field(1, 3), "c": field(1, 4)}
    obs = field(1, 1).isel(member=0, drop=True)
    whole = xmmda.ensembles(models)
    errors = whole.isel(time=slice(4)).mmda.fit(obs, reference="b")
    without = xmmda.ensembles({name: models[name].isel(time=[4]) for name in "ac"})
    without.mmda.fit(obs, errors=errors).mmda.to_netcdf(tmp_path / "errors.nc")
    errors = xr.load_dataset(tmp_path / "errors.nc")
    forecast = whole.mmda.combine(errors=errors, method="reference")
    assert (forecast.attrs["mmda_reference"], forecast.sizes["member"]) == ("b", 3)
    assert whole.mmda.combine(errors=errors, reference="c").attrs["mmda_reference"] == "c"
    assert without.mmda.combine(errors=errors).sizes["lat"] == 8
