"""``xmmda update`` with files that are corrected, late, cut, doubled or gone, against a clean job."""

import json
import os
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from xmmda.cli import main
from xmmda.files import open_file
from xmmda.operations.update.contents import Contents
from xmmda.operations.update.unfinished import is_cut_table
from xmmda.state.dataset import ledger_of

DAYS = 5
TIMES = xr.date_range("2024-03-01", periods=DAYS + 2, unit="ns").values


class Folder:
    """Two models with two leads, and a table of observations a day."""

    def __init__(self, path, flags="", stations=4):
        rng = np.random.default_rng(0)
        self.path = path
        self.flags = flags.split()
        coords = {"time": TIMES, "station": [f"s{i}" for i in range(stations)]}
        self.obs = xr.DataArray(280 + 3 * rng.normal(size=(len(TIMES), stations)), coords, name="t").round(2)
        members = self.obs.expand_dims(member=range(3))
        self.models = {name: members + rng.normal(i, 1, members.shape) for i, name in enumerate("ab")}
        self.cloud = self.obs.copy(data=rng.random(self.obs.shape)).rename("cloud")
        (path / "in").mkdir(parents=True, exist_ok=True)

    def forecast(self, name, day, offset=0, ending=""):
        run = self.models[name].isel(time=[day + 1, day + 2]) + offset
        run = run.assign_coords(forecast_reference_time=TIMES[day])
        run.to_netcdf(self.path / f"in/{name}_2024030{day + 1}{ending}.nc")

    def table(self, day, offset=0, ending=""):
        path = self.path / f"in/2024030{day + 1}{ending}.csv"
        (self.obs[[day]] + offset).to_dataframe().to_csv(path, float_format="%.2f")
        return path

    def predictors(self, day, offset=0):
        (self.cloud[[day]] + offset).to_netcdf(self.path / f"cloud{day}.nc")

    def live(self, days=range(DAYS), faults=None):
        """What is said on each day. ``faults`` are called on their days, once the good files are there."""
        said = []
        for day in days:
            self.table(day)
            for name in self.models:
                self.forecast(name, day)
            (faults or {}).get(day, lambda: None)()
            said.append(self.update())
        return said

    def update(self, flags="", status=0):
        line = f"update in/*.nc --obs in/*.csv --errors errors.nc -o out.nc {flags}".split()
        with chdir(self.path):
            result = CliRunner().invoke(main, [*line, *self.flags], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def remove(self, name):
        (self.path / "in" / name).unlink()

    @property
    def errors(self):
        return open_file(self.path / "errors.nc")

    @property
    def dates(self):
        return sorted(
            {int(str(np.datetime64(int(t), "s"))[8:10]) for t in ledger_of(self.errors).entries[:, 0]}
        )

    def assert_like(self, other):
        for name in "errors.nc", "out.nc":
            ours, theirs = (open_file(each.path / name) for each in (self, other))
            xr.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("clean"))
    said = "".join(folder.live())
    assert "warning" not in said
    assert "again" not in said
    return folder


@pytest.fixture
def job(clean, tmp_path):
    """The clean job, moved elsewhere."""
    shutil.copytree(clean.path, tmp_path / "job")
    folder = Folder(tmp_path / "job")
    assert folder.update().count("\n") == 1
    return folder


@pytest.mark.slow
def test_corrected_late_and_unfinished_files_end_as_a_clean_history(clean, tmp_path):
    job = Folder(tmp_path)

    def bad_day():
        job.table(1, offset=3)
        job.forecast("a", 1, offset=2)
        job.remove("b_20240302.nc")

    def cut():
        path = job.table(2)
        path.write_text(path.read_text()[:-5])

    said = job.live(faults={1: bad_day, 2: cut})
    assert "20240303.csv is left out for now: its last line is cut short" in said[2]
    assert "no observations yet for 2024-03-03" in said[2]
    assert job.dates == [2, 4, 5]
    for mend, words in [
        (lambda: job.table(2), "in/20240303.csv came late; learning again from 2024-03-03 on"),
        (lambda: job.table(1), "in/20240302.csv has changed; learning again from 2024-03-02 on"),
        (lambda: job.forecast("b", 1), "in/b_20240302.nc came late; learning again from 2024-03-03 on"),
        (lambda: job.forecast("a", 1), "in/a_20240302.nc has changed; learning again from 2024-03-03 on"),
    ]:
        assert not job.errors.equals(clean.errors)
        mend()
        assert words in job.update()
    job.assert_like(clean)
    assert "again" not in job.update()


@pytest.mark.slow
def test_large_errors_and_corrected_predictors(tmp_path):
    """Errors of over 1,000 values are stored in single precision."""
    clean, job = (Folder(tmp_path / name, "--predictors cloud*.nc", 1100) for name in ("clean", "job"))
    for day in range(len(TIMES)):
        clean.predictors(day)
        job.predictors(day, offset=day == 1)
    clean.live(range(4))
    job.live(range(4))
    assert job.errors["bias"].dtype == np.float32
    job.predictors(1)
    assert "cloud1.nc has changed; learning again from 2024-03-02 on" in job.update()
    job.assert_like(clean)


@pytest.mark.slow
def test_one_table_that_grows_and_is_sorted_anew_changes_only_where_its_values_do(job, clean):
    for path in job.path.glob("in/*.csv"):
        path.unlink()
    rows = job.obs.to_dataframe()[::-1]
    rows.to_csv(job.path / "in/all.csv")
    assert "again" not in job.update()
    rows.loc[(TIMES[3], "s1")] += 1
    rows.to_csv(job.path / "in/all.csv")
    assert "all.csv has changed; learning again from 2024-03-04 on" in job.update()
    assert not job.errors.equals(clean.errors)


@pytest.mark.slow
def test_a_file_that_is_gone_unlearns_nothing(job, clean):
    job.remove("20240303.csv")
    job.remove("a_20240302.nc")
    assert job.update().count("\n") == 1
    job.table(1, offset=3)
    said = job.update()
    assert "cannot be learned again: that needs in/20240303.csv, in/a_20240302.nc" in said
    job.assert_like(clean)
    assert "warning" not in job.update()
    job.table(2)
    job.forecast("a", 1)
    assert "learning again from 2024-03-02 on" in job.update()


def test_a_correction_that_cannot_be_used_unlearns_nothing(job, clean):
    (job.path / "in/20240304.csv").write_text("time,station,t\n2024-03-04,elsewhere,280\n")
    assert "cannot be learned again" in job.update()
    job.assert_like(clean)


@pytest.mark.slow
def test_a_forgotten_day_stays_forgotten_until_it_is_taken_off_the_list(job, clean, tmp_path):
    without = Folder(tmp_path / "without")
    without.live(faults={3: lambda: without.remove("20240304.csv")})
    assert "2024-03-04 is forgotten; learning again" in job.update("--forget 2024-03-04")
    assert job.update().count("\n") == job.update("--forget 2024-03-04").count("\n") == 1
    job.assert_like(without)
    job.table(3, offset=1)
    assert "forgotten.txt" in job.update()
    job.table(3)
    (job.path / ".errors.nc.history/forgotten.txt").write_text("")
    job.update()
    job.assert_like(clean)


@pytest.mark.slow
def test_forgetting_a_start_unlearns_its_deleted_file(job):
    job.remove("b_20240303.nc")
    assert "in/b_20240303.nc is forgotten" in job.update("--forget 2024-03-03")
    assert job.errors["model_count"].squeeze().values.tolist() == [[3, 2], [2, 1]]


@pytest.mark.slow
def test_beyond_the_snapshots_it_says_what_to_run(job, clean):
    job.update("--keep 1d")
    assert len(list(job.path.glob(".errors.nc.history/before-*"))) == 2
    job.table(1)
    assert "warning" not in job.update()
    job.table(1, offset=3)
    said = job.update("--forget 2024-03-03")
    assert "20240302.csv has changed, 2024-03-03 is to be forgotten, but no snapshot" in said
    assert "move errors.nc away and run xmmda update again" in said
    job.assert_like(clean)
    (job.path / "errors.nc").unlink()
    assert "errors.nc is missing, so learning starts afresh" in job.update("--keep 0")
    assert job.dates == [2, 4, 5]
    assert {path.name for path in job.path.glob(".errors.nc.history/*")} == {"forgotten.txt", "former.nc"}


@pytest.mark.slow
def test_a_folder_without_snapshots_or_digests_goes_on(job, clean):
    shutil.rmtree(job.path / ".errors.nc.history")
    table = job.path / "in/20240302.csv"
    seconds = TIMES[1].astype("M8[s]").astype(float)
    seen = [[table.stat().st_size, 0], [[seconds], [np.nan], "standard", 0.0, None]]
    index = {"settings": "", "files": {f"observations 0 {table}": seen}}
    (job.path / ".errors.nc.index").write_text(json.dumps(index))
    assert "20240302.csv has changed, but no snapshot goes back so far" in job.update()
    job.assert_like(clean)


@pytest.mark.slow
def test_errors_that_something_else_wrote_are_not_replaced_by_a_snapshot(job):
    edited = job.errors
    edited["bias"] += 1
    edited.mmda.to_netcdf(job.path / "errors.nc")
    job.table(3, offset=3)
    assert "no snapshot goes back so far" in job.update()
    xr.testing.assert_equal(job.errors, edited)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["T00", "_v2", " (1)"])
def test_what_is_delivered_twice_counts_once(job, clean, ending):
    job.forecast("a", 3, ending=ending)
    job.forecast("a", 4, ending=ending)
    job.table(3, ending=ending)
    assert job.update().count("has the same values") == 3
    job.assert_like(clean)
    assert "warning" not in job.update()


@pytest.mark.slow
def test_the_later_of_two_deliveries_counts(job, clean):
    job.forecast("a", 2, offset=2)
    job.table(3, offset=2)
    job.update()
    job.forecast("a", 2, ending="T00")
    job.table(3, ending="_corrected")
    assert job.update().count("is a later delivery") == 2
    job.assert_like(clean)


def test_members_without_labels_are_no_copies_even_on_a_dry_day(run, case):
    for number in range(3):
        (0 * case["a"][0]).to_netcdf(f"m_20200101_0{number}.nc")
    run("update 'a=m_*.nc' --obs none.nc --errors errors.nc -o out.nc")
    assert open_file("out.nc").sizes["member"] == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("last", "is_cut"),
    [
        ("Bonn,2024-03-01,28", True),
        ("Bonn,2024-03", True),
        ("Bonn,2024-03-01,", True),
        ("Bonn,2024-03-01,279.9", False),
        ("Bonn,2024-03-01,28\r\n", False),
        ("END", False),
        ("Total rows: 2", False),
    ],
)
def test_a_whole_table_needs_no_last_line_end(tmp_path, encoding, last, is_cut):
    text = f"station,time,t\r\nOslo,2024-03-01,271.3\r\nTromsø,2024-03-01,268.25\r\n{last}"
    (tmp_path / "obs.csv").write_bytes(text.encode(encoding))
    assert is_cut_table(tmp_path / "obs.csv") == is_cut


@pytest.mark.slow
def test_a_kill_at_any_renaming_of_a_replay_is_mended(job, clean, monkeypatch):
    class Killed(BaseException):
        pass

    replace = os.replace
    job.table(3, offset=3)
    job.update()
    job.table(3)
    for allowed in range(9):
        left = iter(range(allowed))

        def dying(*paths, left=left):
            if next(left, None) is None:
                raise Killed
            replace(*paths)

        copy = Folder(Path(shutil.copytree(job.path, job.path.with_name(f"killed{allowed}"))))
        try:
            with monkeypatch.context() as patch:
                patch.setattr(os, "replace", dying)
                copy.update()
            break
        except Killed:
            assert "warning" not in copy.update()
            copy.assert_like(clean)
    assert 4 <= allowed < 8


@pytest.mark.parametrize("flag", ["--keep 14", "--keep -1d", "--forget 5.3.2024", "--forget 2024-13-01"])
def test_bad_flags(tmp_path, flag):
    assert f"{flag.split()[0]} cannot be" in Folder(tmp_path).update(flag, status=2)


def test_large_files_are_digested_only_where_they_can_be_learned_again(monkeypatch, tmp_path):
    data = Folder(tmp_path).models["a"].to_dataset()
    whole = Contents.of([data])
    monkeypatch.setattr("xmmda.operations.update.contents._SMALL_BYTES", 0)
    lazy = Contents.of([data.transpose().chunk(time=2, station=3)], since=whole.valid[3])
    assert lazy.digests == [0, 0, 0, *whole.digests[3:]]
    assert len({0, *whole.digests}) == len(TIMES) + 1
