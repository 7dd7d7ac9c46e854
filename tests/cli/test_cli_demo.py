from pathlib import Path

import pytest
from matplotlib.image import imread

from xmmda.cli.demo_folder import claimed
from xmmda.exceptions import FileError


@pytest.mark.slow
def test_the_demo_beats_every_model_and_saves_a_picture(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run("demo")
    table = result.stdout[result.stdout.index("\nforecast ") :].strip().splitlines()[1:6]
    crps = {row.split()[0]: float(row.split()[1]) for row in table}
    assert crps["combined"] < 0.85 * crps["pooled"] < min(crps["west"], crps["south"], crps["east"])
    assert "59 used, 1 gross error" in result.stderr
    assert imread("xmmda-demo/demo.png").std() > 0.1
    assert Path.cwd() == tmp_path


def test_the_demo_leaves_other_files_alone(run, contents, tmp_path):
    (tmp_path / "errors.nc").write_text("years of learning")
    assert "errors.nc: exists" in run(f"demo '{tmp_path}'", status=1).stderr
    assert contents(tmp_path) == {tmp_path / "errors.nc": b"years of learning"}


def test_the_demo_replaces_its_own_files_unless_they_were_changed(tmp_path):
    for text in ("first", "second"):
        with claimed(tmp_path, ["made.nc"]):
            (tmp_path / "made.nc").write_text(text)
    (tmp_path / "made.nc").write_text("the user's")
    with pytest.raises(FileError, match=r"made\.nc"), claimed(tmp_path, ["made.nc"]):
        pass
