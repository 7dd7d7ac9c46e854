import os
import signal
import time

import pytest
from numpy.testing import assert_allclose
from synthetic import globe

distributed = pytest.importorskip("distributed")


def slowly(block):
    time.sleep(0.15)
    return block


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(rng, small_tiles):
    forecast, obs = globe(rng)
    expected = forecast.mmda.assimilate(obs, radius=900)
    small_tiles()
    lazy = forecast.chunk(lat=4).mmda.assimilate(obs, radius=900)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        victim = min(client.run(os.getpid).values())
        blocks = client.compute(list(lazy.data.map_blocks(slowly, meta=lazy.data._meta).to_delayed().ravel()))
        next(distributed.as_completed(blocks))
        assert not all(block.done() for block in blocks)
        os.kill(victim, signal.SIGKILL)
        survived = client.gather(blocks)
        assert_allclose(lazy.compute(), expected, atol=1e-5)
    assert_allclose(sum(block.sum() for block in survived), expected.sum(), rtol=1e-6)
