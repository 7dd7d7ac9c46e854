import numpy as np
import pytest
from numpy.testing import assert_allclose

from xmmda.kernels.sweep import invert


@pytest.mark.parametrize("size", [1, 2, 15])
def test_each_lower_triangle_becomes_that_of_the_inverse(rng, size):
    roots = rng.normal(size=(11, size, size + 3)) * np.logspace(-4, 4, size)[:, None]
    matrices = roots @ roots.swapaxes(1, 2)
    found = np.ascontiguousarray(np.moveaxis(np.tril(matrices), 0, -1))
    invert(found)
    assert_allclose(np.moveaxis(found, -1, 0), np.tril(np.linalg.inv(matrices)), rtol=1e-7)
