"""Where the work runs: Dask's threads, local processes, or a cluster."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

import dask

from xmmda.exceptions import OptionError


@contextmanager
def scheduling(address: str | None, workers: int | None, processes: bool) -> Iterator[Any]:
    """Make the chosen scheduler the active one, and yield its client if it has one."""
    if address is not None and (workers or processes):
        raise OptionError(
            "--scheduler names a cluster that has its own workers; drop --workers and --processes"
        )
    if address is None and not processes:
        with dask.config.set({"scheduler": "threads", "num_workers": workers} if workers else {}):
            yield None
        return
    if find_spec("distributed") is None:
        raise OptionError("--scheduler and --processes need distributed; pip install 'xmmda[distributed]'")
    with ExitStack() as stack:
        client = _connect(address or stack.enter_context(_local_cluster(workers)))
        stack.enter_context(client)
        # The grid and the observations travel in the graph, once, and a user can do nothing about that.
        quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        stack.enter_context(dask.config.set(quiet, scheduler=client))
        # The tally of observations is made where the last chunk is.
        client.run(_log_tallies)
        client.forward_logging("xmmda")
        yield client


def _local_cluster(workers: int | None) -> Any:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers or CPU_COUNT,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )


def _connect(cluster: Any) -> Any:
    from distributed import Client

    try:
        # A default client stays the default even if it fails to connect.
        return Client(cluster, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"no Dask scheduler answers at {cluster} ({error}); check the address, as in tcp://HOST:8786"
        ) from error


def _log_tallies() -> None:
    logging.getLogger("xmmda").setLevel(logging.INFO)
