"""The code in the README and the manual runs, the manual stays short, and the dependencies' lists agree."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

from xmmda.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# Those in docs/examples are made from the notebooks, which tests/examples runs.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GENERATED = {"api.md", "command-line.md"}


def blocks(text):
    return [(language, code) for _, language, code in BLOCK.findall(text)]


def commands(script):
    return [words for line in script.replace("\\\n", "").splitlines() if (words := shlex.split(line, True))]


def runs_here(script):
    """Not a job script for a scheduler, nor what installs, tests or measures the project itself."""
    return not script.startswith("#!") and not any(
        words[0] in ("make", "pip") or words[:2] == ["xmmda", "experiment"] for words in commands(script)
    )


def check(script):
    """Check a script without running it: its syntax, its targets of make, and its xmmda commands."""
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for program, *arguments in commands(script):
        if program == "make":
            assert {word for word in arguments if "=" not in word} <= set(targets)
        elif program == "xmmda":
            main.commands[arguments[0]].make_context(arguments[0], arguments[1:])


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_is_text_or_is_checked(page):
    for language, code in blocks(page.read_text("utf-8")):
        assert language in ("python", "sh", "text")
        if language == "sh":
            check(code)
        elif language == "text":
            assert not re.search(r"^(xmmda|make|pip|import) ", code, re.MULTILINE), "mark it as code"


@pytest.mark.parametrize(
    "script", ["xmmda step a.nc --state s.nc --inplace", "xmmda fit a.nc", "make dmeo", "for a in b; do"]
)
def test_a_wrong_script_is_noticed(script):
    with pytest.raises((click.UsageError, AssertionError, subprocess.CalledProcessError)):
        check(script)


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    shell("xmmda demo", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    # tests/cli/test_cli_recipes.py runs the recipes, on files laid out as their sources' are.
    text = re.sub(r"^## Recipes\n.*?(?=^## |\Z)", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    names = {}
    for language, code in blocks(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh" and runs_here(code):
            shell(code, tmp_path)
    plt.close("all")


def test_the_manual_stays_short():
    pages = [page for page in ROOT.glob("docs/**/*.md") if page.name not in GENERATED]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 18_000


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
