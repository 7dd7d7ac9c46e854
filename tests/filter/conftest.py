import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def small_tiles(monkeypatch):
    """Call it to have even small states cut into tiles."""
    return lambda values=1500: monkeypatch.setattr("xmmda.filtering.tiles.TILE_VALUES", values)
