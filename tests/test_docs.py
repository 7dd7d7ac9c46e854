"""The Python in the README and the manual runs, and the two lists of dependencies agree."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib as mpl
import pytest

from xmmda.cli.demo_case import simulate

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    for name, data in simulate().items() if "xmmda-demo/" in page.read_text("utf-8") else ():
        (path := Path("xmmda-demo", name)).parent.mkdir(parents=True, exist_ok=True)
        data.to_netcdf(path)
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), str(page), "exec"), {})


def test_conda_and_pip_get_the_same_dependencies():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    expected = {re.sub(r"\[.*\]", "", each).lower() for each in declared["dependencies"]}
    listed = set(re.findall(r"^  - (\S+>=\S+)$", (ROOT / "environment.yml").read_text("utf-8"), re.MULTILINE))
    assert listed == expected | {f"python{declared['requires-python']}"}


SETTINGS = """
import logging, os, sys, warnings
import numpy, xarray

def settings():
    options = dict(xarray.get_options()), numpy.geterr(), numpy.get_printoptions(), dict(os.environ)
    return options, list(warnings.filters), list(logging.root.handlers), logging.root.level

before, loaded = settings(), set(sys.modules)
import xmmda
assert settings() == before
assert not {"numba", "dask.array", "matplotlib", "scipy.sparse", "xskillscore"} & (set(sys.modules) - loaded)
"""


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_nothing_heavy():
    subprocess.run([sys.executable, "-c", SETTINGS], check=True)
