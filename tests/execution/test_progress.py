"""The bar of ``fit`` and ``backtest``."""

import io
import re
import sys

import pytest
import xarray as xr
from synthetic import globe, history, seasonal_runs

from xmmda.execution import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def steps(monkeypatch):
    """What the bar is advanced by. The last fills it, whatever came before."""
    found, advance = [], progress._advance
    monkeypatch.setattr(progress, "_advance", lambda name, n: (found.append(n), advance(name, n)))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["fit", "backtest"])
@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
@pytest.mark.parametrize("shown", [None, True, False])
def test_by_default_only_a_terminal_has_one(rng, monkeypatch, capsys, operation, stream, shown):
    forecast, obs = history(rng, times=4)
    monkeypatch.setattr(sys, "stderr", stream())
    getattr(forecast.mmda, operation)(obs, progress=shown)
    assert (operation in sys.stderr.getvalue()) == (stream is Terminal if shown is None else shown)
    assert bool(sys.stderr.getvalue()) == (operation in sys.stderr.getvalue())
    assert not capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("in_tiles", [False, True])
@pytest.mark.parametrize(
    ("operation", "options", "total"),
    [("fit", {}, 2 * 9 - 1), ("backtest", {}, 2 * 8 - 1), ("backtest", {"cross_validate": "year"}, 17)],
)
def test_it_counts_the_forecasts_learned_from(
    small_tiles, capsys, steps, operation, options, total, in_tiles
):
    forecast, obs = seasonal_runs(41)
    forecast, obs = forecast.t.isel(init=slice(32, None)), obs.t.drop_isel(time=70)
    if in_tiles:
        small_tiles(16)
    call = getattr(forecast.mmda, operation)
    xr.testing.assert_equal(*(call(obs, progress=each, solver="local", **options) for each in (True, False)))
    assert sum(steps[:-1]) == total
    assert f"{total}/{total}" in capsys.readouterr().err


def test_lazy_input_has_one_only_if_the_call_computes(rng, monkeypatch, capsys, steps):
    monkeypatch.setattr("xmmda.inputs.forecasts.SMALL_BYTES", 0)
    forecast, obs = history(rng, times=6)
    forecast.chunk(time=2).mmda.backtest(obs, progress=True).compute()
    assert not capsys.readouterr().err
    forecast.chunk(time=2).mmda.fit(obs, progress=True)
    assert steps[:-1] == [1] * 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_workers_in_other_processes_advance_it(rng, small_tiles, capsys, steps):
    distributed = pytest.importorskip("distributed")
    forecast, obs = (each.expand_dims(time=range(8)) for each in globe(rng))
    small_tiles(5000)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(n_workers=1, threads_per_worker=1, **settings):
        forecast.mmda.fit(obs, progress=True)
    assert steps[:4] == [1] * 4
    assert re.findall(r"(\d+)/8", capsys.readouterr().err)[-1] == "8"
