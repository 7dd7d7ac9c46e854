"""Four months of ``xmmda update``, with all that goes wrong in a service."""

import re
import subprocess
import sys

import numpy as np
import xarray as xr
import xskillscore
from click.testing import CliRunner
from operational import COMMAND, MENDED, UNMENDED, Service

from xmmda.cli import main
from xmmda.files import open_file

DAYS = 120


def test_120_days_are_as_good_as_one_backtest_on_clean_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    service, issued = Service(DAYS), []
    has_a_model = service.forecast.notnull().any(["model", "lead", "member", "station"]).values
    faults = [fault for pair in zip(MENDED, UNMENDED, strict=True) for fault in pair]
    expected_in_log = service.spoil(faults)
    log = [""] * DAYS
    command = [*COMMAND, "-o", "out.nc"]

    def update(day):
        result = CliRunner().invoke(main, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        log[day] += result.output

    for day, start in enumerate(service.starts):
        service.deliver(tmp_path, day, 6)
        if day % 40 == 7:
            line = [sys.executable, "-m", "xmmda", *command]
            for rival in [subprocess.Popen(line, stderr=subprocess.PIPE, text=True) for _ in range(2)]:
                log[day] += rival.communicate(timeout=300)[1]
                assert rival.returncode == 0
        update(day)
        if service.deliver(tmp_path, day, 15) or day % 15 == 0:
            update(day)
        if has_a_model[day]:
            issued.append(open_file("out.nc")["t"])
            assert issued[-1].init == start
        if day:
            assert not (open_file("errors.nc")["last_time"] > issued[-1].init).any()

    (tmp_path / "log.txt").write_text("".join(f"day {day}\n{said}" for day, said in enumerate(log)))
    assert [(day, words) for day, words in expected_in_log if not re.search(words, log[day])] == []
    for day, said in enumerate(log):
        # A spoiled run is named again as each of its leads is learned from.
        recent = [words for since, words in expected_in_log if since <= day <= since + 7]
        for line in said.splitlines():
            assert "warning" not in line or any(re.search(words, line) for words in recent), day

    daily = xr.concat([each.reset_coords(drop=True) for each in issued], "init", join="outer")
    at_once = service.forecast.mmda.backtest(service.obs, members=12).sel(init=daily.init)
    assert daily.sizes["init"] == has_a_model.sum() < DAYS
    expected = service.forecast.notnull().any(["model", "member"]).sel(init=daily.init)
    assert (daily.notnull().all("member") == expected).all()

    truth = service.obs.sel(time=daily.init + daily.lead).where(expected)
    crps = [float(xskillscore.crps_ensemble(truth, each, dim=[]).mean()) for each in (daily, at_once)]
    print(f"CRPS {crps[0]:.4f} day by day, and {crps[1]:.4f} in one backtest")
    assert abs(crps[0] / crps[1] - 1) < 0.02

    learned = open_file("errors.nc")["learned_from"].values.reshape(-1, 2)
    learned = learned[np.isfinite(learned[:, 0])]
    came = np.array([path.stem for path in tmp_path.glob("obs/*.csv")], "M8[ns]")
    valid = daily.init + daily.lead
    assert (
        len(learned)
        == len(np.unique(learned, axis=0))
        == (valid.isin(came) & (valid <= daily.init[-1])).sum()
    )
