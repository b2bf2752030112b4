"""Every public name of a release still imports from where it was, and takes the arguments that it took."""

import importlib
import json
import subprocess
import sys

import pytest

SIGNATURES = """
import ast, importlib, inspect, json, sys
from pathlib import Path

def arguments(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)] for p in found]

def defined(body):
    for node in body:
        targets = getattr(node, "targets", None) or [getattr(node, "target", node)]
        for target in (each for t in targets for each in getattr(t, "elts", [t])):
            name = getattr(target, "id", getattr(target, "name", "_"))
            if name[0] != "_" and name not in ("T", "F", "M", "log"):
                yield name, node

root, names = Path(sys.argv[1]), {}
for file in [*root.glob("controller/**/*.py"), *root.glob("ap_agent/**/*.py")]:
    parts = [part for part in file.relative_to(root).with_suffix("").parts if part != "__init__"]
    if "migrations" in parts or any(part[0] == "_" for part in parts):
        continue
    module = importlib.import_module(path := ".".join(parts))
    for name, node in defined(ast.parse(file.read_text()).body):
        if hasattr(module, name):
            thing = getattr(module, name)
            names[f"{path}.{name}"] = arguments(thing)
            for member, _ in defined(node.body if isinstance(node, ast.ClassDef) else ()):
                if hasattr(thing, member):
                    names[f"{path}.{name}.{member}"] = arguments(getattr(thing, member))
print(json.dumps(names))
"""


@pytest.mark.parametrize("release", ["a9b54a0", "ae5783d"], indirect=True)
def test_released_names_and_arguments_remain(release):
    released = json.loads(release.run(SIGNATURES, release.folder))
    present = json.loads(subprocess.check_output([sys.executable, "-c", SIGNATURES, release.folder]))
    assert len(released) > 1000 and released.keys() - present.keys() == set()

    def accepts(new, old):
        kept = all(n[0] == o[0] and n[1] >= o[1] for n, o in zip(new, old, strict=False))
        return kept and len(new) >= len(old) and all(optional for _, optional in new[len(old) :])

    assert [name for name, old in released.items() if not accepts(present[name], old)] == []


def test_a_module_that_has_moved_is_one_and_the_same_by_either_name():
    from controller.exchange import zone
    from controller.exchange.rules import zone as moved

    assert zone is moved is importlib.import_module("controller.exchange.zone")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("controller.exchange.nothing")
