"""Programs written against a release keep working: every name, argument and flag of it is still there.

Each ``fixtures/interface-VERSION.json`` is ``interface()`` of that release, and is never regenerated.
"""

import inspect
import json
from pathlib import Path

import pytest

import xmmda
from xmmda.accessor import Accessor
from xmmda.cli import main

FIXTURES = Path(__file__).parent / "fixtures"


def _arguments(function):
    return {
        name: [each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    }


def _described(name, thing):
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield name, {"arguments": _arguments(thing)}
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield name, {"offers": [base.__name__ for base in thing.__mro__]}
    elif inspect.isclass(thing):
        members = [each for each in dir(thing) if each == "__call__" or not each.startswith("_")]
        attributes = sorted({*members, *getattr(thing, "__dataclass_fields__", ())})
        yield name, {"arguments": _arguments(thing.__init__), "offers": attributes}
        for member in members:
            yield from _described(f"{name}.{member}", getattr(thing, member))


def interface():
    found = dict(_described("mmda", Accessor))
    del found["mmda"]["arguments"]  # Only xarray makes an accessor.
    for module in xmmda, xmmda.models, xmmda.plots:
        found[module.__name__] = {"offers": list(module.__all__)}
        for name in module.__all__:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in main.commands.items():
        flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        choices = [f"{p.name}={c}" for p in command.params for c in getattr(p.type, "choices", ())]
        required = [each.name for each in command.params if each.required]
        found[f"xmmda {name}"] = {"offers": flags + choices, "requires": required}
    return found


def breaks(released, current):
    """What a program written against ``released`` would trip over."""
    found = [f"{name} is gone" for name in released.get("offers", ()) if name not in current["offers"]]
    found += [
        f"{name} is required" for name in current.get("requires", ()) if name not in released["requires"]
    ]
    old, new = released.get("arguments", {}), current.get("arguments", {})
    found += [f"{name} changed" for name in old if new.get(name) != old[name]]
    found += [f"{name} is required" for name in new.keys() - old.keys() if new[name][1] is None]
    before, now = ([name for name, (kind, _) in each.items() if "POSITIONAL" in kind] for each in (old, new))
    return found + ["the order changed"] * (now[: len(before)] != before)


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_the_released_interface_stands(release):
    current = interface()
    for name, released in json.loads((FIXTURES / f"interface-{release}.json").read_text("utf-8")).items():
        assert name in current
        assert not breaks(released, current[name]), name


@pytest.mark.parametrize(
    "changed",
    [lambda a, *, b=1: 0, lambda a, b=2: 0, lambda a: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_a_break_is_noticed(changed):
    released = {"arguments": _arguments(lambda a, b=1: 0)}
    assert breaks(released, {"arguments": _arguments(changed)})
    assert not breaks(released, {"arguments": _arguments(lambda a, b=1, c=0: 0)})
