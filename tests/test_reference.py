"""The reference is whole: every public argument and flag is described, and the examples run."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass

import click
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

import xmmda
from xmmda.accessor import Accessor
from xmmda.cli import main
from xmmda.operations.step.done import Done
from xmmda.options import Keywords, Options


def public():
    """Every function, class and method, by name. An exception needs only its one line."""
    found = {"mmda": Accessor, "Done": Done}
    for module in xmmda, xmmda.models, xmmda.plots:
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, owner in list(found.items()):
        for member, method in inspect.getmembers(owner, inspect.isroutine) if inspect.isclass(owner) else ():
            if member == "__call__" or not member.startswith("_"):
                found[f"{name}.{member}"] = method
    return {
        name: thing
        for name, thing in found.items()
        if inspect.isfunction(thing)
        or inspect.ismethod(thing)
        or (inspect.isclass(thing) and not issubclass(thing, Exception))
    }


PUBLIC = public()


def gaps(thing):
    """What the docstring lacks, and what it describes that is not there."""
    parts = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    entries = sections.get("Parameters", sections.get("Attributes", "") if is_dataclass(thing) else "")
    headings = re.findall(r"^(\S.*?)(?: : .*)?\n +\S", entries, re.MULTILINE)
    described = {name.strip("*") for heading in headings for name in heading.split(", ")}
    signature = inspect.signature(thing)
    # Only xarray makes an accessor.
    arguments = set() if thing is Accessor else set(signature.parameters) - {"self"}
    found = sorted(arguments ^ described)
    returns = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
    if returns and not re.match(r"\S.*\n +\S", sections.get("Returns", "")):
        found.append("Returns")
    if ">>> " not in sections.get("Examples", "") or "+SKIP" in sections["Examples"]:
        found.append("Examples")
    return found


def flags_without_help(command):
    return [each.name for each in command.params if isinstance(each, click.Option) and not each.help]


def test_every_public_argument_is_described():
    assert {"mmda.fit", "xmmda.Filter.paper", "xmmda.Regridder.__call__", "xmmda.plots.plume"} <= set(PUBLIC)
    assert {name: gaps(thing) for name, thing in PUBLIC.items() if gaps(thing)} == {}


def test_every_command_and_flag_is_described():
    for command in main, *main.commands.values():
        assert command.help
        assert flags_without_help(command) == []


WHOLE = """Add.

Parameters
----------
a, b
    Numbers.
**more
    Others.

Returns
-------
int
    The sum.

Examples
--------
>>> add(1, 2)
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        ("a, b", "a", ["b"]),
        ("a, b", "a, b, c", ["c"]),
        ("    Others.\n", "", ["more"]),
        ("    The sum.\n", "", ["Returns"]),
        (">>> add(1, 2)", "", ["Examples"]),
        ("(1, 2)", "(1, 2)  # doctest: +SKIP", ["Examples"]),
    ],
)
def test_a_gap_is_noticed(old, new, expected):
    def add(a, b, **more): ...

    add.__doc__ = WHOLE.replace(old, new)
    assert gaps(add) == expected


def test_a_flag_without_help_is_noticed():
    command = click.Command("add", params=[click.Option(["--a"], help="A number."), click.Option(["--b"])])
    assert flags_without_help(command) == ["b"]


def test_the_keywords_for_type_checkers_are_the_options():
    keywords = {name: kind.__forward_arg__ for name, kind in Keywords.__annotations__.items()}
    assert keywords == {each.name: each.type for each in fields(Options)}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed
