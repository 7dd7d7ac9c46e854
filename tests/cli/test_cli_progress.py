import io
import sys
import time

import dask
import pytest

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
