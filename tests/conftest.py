import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")
# Imports and the compiler make millions of lasting objects, which the collector would go over and over.
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which the project does not ship."""
    folder = Path(os.environ.get("XMMDA_DATA", "data"))
    if not folder.is_dir():
        pytest.skip("real data not found; point XMMDA_DATA at them")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def small_tiles(monkeypatch):
    """Call it to have even small states cut into tiles."""
    return lambda values=1500: monkeypatch.setattr("xmmda.execution.tiles.TILE_VALUES", values)
