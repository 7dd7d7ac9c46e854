"""The numbers do not depend on whether a process compiled its kernels or loaded them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

ANALYSE = """
import sys
import numpy as np
import xmmda
from synthetic import globe

forecast, obs = globe(np.random.default_rng(0), members=11)
np.save(sys.argv[1], xmmda.Filter.paper(solver="local", radius=1500).assimilate(forecast, obs))
"""


def test_the_first_run_and_the_next_agree_to_the_last_bit(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    results = [tmp_path / "compiled.npy", tmp_path / "loaded.npy"]
    for path in results:
        command = [sys.executable, "-c", ANALYSE, path]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[1], env=environment)
        assert any((tmp_path / "cache").rglob("letkf.*"))
    compiled, loaded = map(np.load, results)
    assert np.isfinite(compiled).all()
    assert_array_equal(compiled, loaded)
