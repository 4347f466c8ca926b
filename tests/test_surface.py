"""A program written against a release keeps working: names, arguments, attributes and flags."""

import json
import pickle
import subprocess
import sys
from enum import EnumType
from importlib import import_module
from pathlib import Path

import pytest

import pyda
import surface

STORED = Path(__file__).parent / "stored"
RELEASED = json.loads((STORED / "surface-1.json").read_text(encoding="utf-8"))
# Defaults that have changed on purpose. Without `tau`, a smooth model still gets the old value.
NEW_DEFAULTS = {"pyda.EnKS4DVar": {"tau": "None"}, "pyda.Local4DVar": {"tau": "None"}}


def assert_accepts(now, then):
    """Require that every call that fitted the arguments `then` means the same under `now`."""
    if then is None:
        return
    by_place = [item for item in then if item[1].startswith("POSITIONAL")]
    assert now[: len(by_place)] == by_place
    assert [item for item in then if item not in now] == []
    added = [item for item in now if item not in then and not item[1].startswith("VAR")]
    assert [name for name, _, default in added if default == "required"] == []


@pytest.mark.parametrize("path", RELEASED["modules"])
def test_a_module_keeps_its_path_and_its_names(path):
    module = import_module(path)
    assert [name for name in RELEASED["modules"][path] if not hasattr(module, name)] == []
    parent, _, name = path.rpartition(".")
    assert not parent or getattr(import_module(parent), name) is module


def test_the_paths_work_as_a_programs_first_import():
    lines = [f"import {path}" for path in reversed(RELEASED["modules"])]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


@pytest.mark.parametrize("path", RELEASED["exports"])
def test_an_export_keeps_its_arguments_and_attributes(path):
    module, _, name = path.rpartition(".")
    assert name in import_module(module).__all__
    value = getattr(import_module(module), name)
    now, then = surface.describe(value), RELEASED["exports"][path]
    for argument in then.get("arguments") or ():
        argument[2] = NEW_DEFAULTS.get(path, {}).get(argument[0], argument[2])
    if not isinstance(value, EnumType):  # whose arguments are Python's, and change with it
        assert_accepts(now.get("arguments"), then.get("arguments"))
    for attribute, arguments in then.get("attributes", {}).items():
        assert_accepts(now["attributes"][attribute], arguments)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags(command):
    now, then = surface.commands()[command], RELEASED["commands"][command]
    for flag, old in then.items():
        assert now[flag]["count"] == old["count"]
        assert now[flag]["required"] <= old["required"]
        assert not now[flag]["choices"] or set(now[flag]["choices"]) >= set(old["choices"] or [0])
    assert [flag for flag in now if flag not in then and now[flag]["required"]] == []


def test_a_problem_a_method_and_a_result_that_the_first_release_pickled():
    problem, method, result = pickle.loads((STORED / "pickled-1.pickle").read_bytes())
    again = pyda.assimilate(problem, method, rng=0)
    assert (result.success, result.history[0].iteration) == (True, 1)
    assert again.mean == pytest.approx(result.mean, abs=1e-3)
    assert repr(result).startswith("Result(")


def test_models_and_other_parts_that_the_first_release_pickled():
    parts = pickle.loads((STORED / "pickled-parts-1.pickle").read_bytes())
    old, new = parts[0], pyda.models.ShallowWater(5)
    start = pyda.models.williamson(6, truncation=5)[1]
    assert old(start, 0, 3600) == pytest.approx(new(start, 0, 3600))
    assert parts[1](start[None]) == pytest.approx(pyda.models.Stations(new, [0], [0])(start[None]))


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=3, *, c=2: 0,
        lambda a, b=1, *, c=2, d: 0,
        lambda a, d=0, b=1, *, c=2: 0,
    ],
)
def test_the_comparison_sees_a_break(changed):
    then = surface.arguments(lambda a, b=1, *, c=2: 0)
    assert_accepts(surface.arguments(lambda a, b=1, d=0, *, c=2, e=0: 0), then)
    with pytest.raises(AssertionError):
        assert_accepts(surface.arguments(changed), then)
