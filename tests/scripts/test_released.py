"""Every name, keyword, position and default of a release still holds. released.txt lists them."""

import ast
import inspect
import re
import runpy

import pytest
from running import ROOT

from stable_ufl.fem import Report

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "signatures.py"))
#: Two releases have different ninth arguments. `Report` tells them apart by their type.
TWO_MEANINGS = {"stable_ufl.fem.Report: seconds has lost its position"}


def parsed(line):
    """A line's name, and its signature if it has one."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    function = ast.parse(f"lambda {rest[:-1]}: 0", mode="eval")
    return name, inspect.signature(eval(compile(function, name, "eval")))


def breaks(old, new):
    """Yield each way in which a call that suits one signature can fail with another."""
    places = [p.name for p in new.parameters.values() if p.kind <= p.VAR_POSITIONAL]
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            if not any(p.kind == was.kind for p in new.parameters.values()):
                yield f"{was} is gone"
        elif now is None or (now.kind == now.POSITIONAL_ONLY != was.kind):
            yield f"{name} is no keyword"
        elif was.kind <= was.POSITIONAL_OR_KEYWORD and places[place : place + 1] != [name]:
            yield f"{name} has lost its position"
        elif was.default is not was.empty and now.default != was.default:
            yield f"{name} has lost its default"
    for name, now in new.parameters.items():
        collects = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old.parameters and now.default is now.empty and not collects:
            yield f"{name} is new, and required"


def losses(released, present):
    present, found = dict(map(parsed, present)), set()
    for name, old in map(parsed, released):
        if name not in present or (old is None) != (present[name] is None):
            found.add(f"{name} is gone")
        elif old is not None:
            found |= {f"{name}: {change}" for change in breaks(old, present[name])}
    return found


def test_nothing_released_is_lost():
    lines = SCRIPT["RELEASED"].read_text(encoding="utf-8").splitlines()
    assert {"# f5aac46", "# dac96fb", "# 9a37f6d"} <= set(lines)
    present = [*SCRIPT["of_package"](), *SCRIPT["of_commands"](ROOT)]
    assert losses([line for line in lines if line[0] != "#"], present) == TWO_MEANINGS


@pytest.mark.parametrize(
    ("present", "loss"),
    [
        ("g(a, b=1, *, c=2)", "f is gone"),
        ("f(a, d=1, *, c=2)", "b is no keyword"),
        ("f(a, d=0, b=1, *, c=2)", "b has lost its position"),
        ("f(a, *, b=1, c=2)", "b has lost its position"),
        ("f(a, b, *, c=2)", "b has lost its default"),
        ("f(a, b=1, *, c=3)", "c has lost its default"),
        ("f(a, b=1, *, c=2, d)", "d is new, and required"),
        ("f(a, b=1, d=0, c=2, *, e=1)", None),
    ],
)
def test_each_kind_of_loss_is_found(present, loss):
    found = [re.sub("^f: ", "", text) for text in losses(["f(a, b=1, *, c=2)"], [present])]
    assert found == ([loss] if loss else [])


def test_a_report_takes_the_ninth_argument_of_either_release():
    first = [], 0, "LU", 0, 0, True, None, []
    older, newer = Report(*first, {"set-up": 1.0}), Report(*first, ["LU"], {"set-up": 1.0})
    assert older.seconds == newer.seconds == {"set-up": 1.0}
    assert (older.fallbacks, newer.fallbacks) == ([], ["LU"])
