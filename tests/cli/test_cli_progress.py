import io
import sys
import time

import dask
import pytest

from xmmda.cli import main
from xmmda.cli.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(text):
    deadline = time.monotonic() + 20
    while text not in sys.stderr.getvalue() and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.fixture(params=["threads", "cluster"])
def client(request):
    if request.param == "threads":
        yield None
        return
    from distributed import Client

    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **settings) as connected:
        yield connected


def test_a_terminal_sees_the_tasks_that_are_done(monkeypatch, client):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress("combine", client):
        dask.delayed(wait_for)(dask.delayed(str)("1/2")).compute(optimize_graph=False)
    assert "combine:  50%" in sys.stderr.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "counts_forecasts"),
    [("fit", True), ("fit --workers 1", True), ("backtest", True), ("backtest --workers 1", False)],
)
def test_learning_shows_one_bar(monkeypatch, case, command, counts_forecasts):
    monkeypatch.setattr(sys, "stderr", Terminal())
    main(f"{command} a.nc b.nc --obs obs.nc -o out.nc".split(), standalone_mode=False)
    shown = sys.stderr.getvalue()
    assert ("forecast/s" in shown) == counts_forecasts
    assert (f"{command.split()[0]}: 00:00" in shown) != counts_forecasts
