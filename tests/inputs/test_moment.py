import zlib

import numpy as np
import pytest

from xmmda.inputs.moment import Moment


@pytest.mark.parametrize("seed", [0, 7, 2**32, 2**70 + 1])
@pytest.mark.parametrize(("time", "lead"), [(0.0, 0.0), (1.7e9, 86400.0), (-3.5, 1e-320), (np.nan, 0.0)])
def test_random_numbers_are_those_that_numpy_draws_from_the_same_key(seed, time, lead):
    key = [seed, *np.array([time, lead]).view(np.uint64).tolist(), zlib.crc32(b"noise")]
    expected = np.random.default_rng(key).random(3)
    assert (Moment(time, lead).rng(seed, "noise").random(3) == expected).all()
