import os
import signal
import time

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import globe

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def slowly(block):
    time.sleep(0.15)
    return block


def two_workers():
    return distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    )


def test_a_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(rng, small_tiles):
    forecast, obs = globe(rng)
    expected = forecast.mmda.assimilate(obs, radius=900)
    small_tiles()
    lazy = forecast.chunk(lat=4).mmda.assimilate(obs, radius=900)
    with two_workers() as cluster, distributed.Client(cluster) as client:
        victim = min(client.run(os.getpid).values())
        blocks = client.compute(list(lazy.data.map_blocks(slowly, meta=lazy.data._meta).to_delayed().ravel()))
        next(distributed.as_completed(blocks))
        assert not all(block.done() for block in blocks)
        os.kill(victim, signal.SIGKILL)
        survived = client.gather(blocks)
        assert_allclose(lazy.compute(), expected, atol=1e-5)
    assert_allclose(sum(block.sum() for block in survived), expected.sum(), rtol=1e-6)


def test_a_cluster_learns_the_same_from_lazy_persisted_or_shuffled_input(rng, small_tiles, monkeypatch):
    forecast, obs = (each.expand_dims(time=[0, 1, 2]) for each in globe(rng))
    errors, hindcast = forecast.mmda.fit(obs), forecast.mmda.backtest(obs)
    small_tiles(3000)
    monkeypatch.setattr("xmmda.inputs.forecasts._SMALL_BYTES", 0)
    lazy = forecast.chunk(time=2, lat=8)
    with two_workers() as cluster, distributed.Client(cluster):
        xr.testing.assert_allclose(lazy.mmda.fit(obs), errors, atol=1e-5)
        assert_allclose(lazy.persist().mmda.backtest(obs), hindcast, atol=1e-5)
        shuffled = lazy.copy(data=lazy.data.rechunk({0: 1, 3: -1, 4: 9}, method="p2p"))
        xr.testing.assert_allclose(shuffled.mmda.fit(obs), errors, atol=1e-5)
