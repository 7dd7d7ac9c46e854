"""A progress bar for a terminal: Dask's tasks where there are any, else the time that has passed."""

from __future__ import annotations

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.callbacks import Callback
from tqdm import tqdm

_REFRESH_SECONDS = 0.25
_CLOCK = "{desc}: {elapsed}"


@contextmanager
def progress(label: str, client: Any) -> Iterator[None]:
    """Show a bar while the block runs, on the cluster of ``client`` if that is not None."""
    if not sys.stderr.isatty():
        yield
        return
    bar, finished = tqdm(desc=label, unit="task", leave=False, bar_format=_CLOCK), threading.Event()
    # Finished and total tasks. Only the drawing thread touches the bar.
    tasks = [0, 0]

    def count(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
        done = len(state["finished"])
        tasks[:] = done, done + sum(len(state[stage]) for stage in ("ready", "waiting", "running"))

    def draw() -> None:
        while not finished.wait(_REFRESH_SECONDS):
            with suppress(OSError):
                bar.n, bar.total = tasks if client is None else client.run_on_scheduler(_cluster_tasks)
            bar.bar_format = None if bar.n < bar.total else _CLOCK
            bar.refresh()

    drawing = threading.Thread(target=draw, daemon=True)
    with bar, Callback(posttask=count):
        drawing.start()
        try:
            yield
        finally:
            finished.set()
            drawing.join()


def _cluster_tasks(dask_scheduler: Any) -> tuple[int, int]:
    states: Counter[str] = Counter()
    for group in dask_scheduler.task_groups.values():
        states.update(group.states)
    return states["memory"] + states["released"] + states["forgotten"], states.total()
