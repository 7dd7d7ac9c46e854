import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from xmmda.experiments.statistics import mean_and_error


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_the_standard_error_is_the_scatter_of_the_mean(memory):
    noise = np.random.default_rng(0).standard_normal((500, 2010))
    series = xr.DataArray(lfilter([1], [1, -memory], noise), dims=["case", "cycle"])
    means, errors = mean_and_error(series)
    np.testing.assert_allclose(means, series.values.mean(axis=1))
    # The formula for independent values would be three times too small at a memory of 0.8.
    assert float(errors.mean()) == pytest.approx(float(means.std()), rel=0.12)
