"""Every public name of a release still imports from where it was, and takes the arguments that it took."""

import importlib
import json
import re
import subprocess
import sys

import pytest

from controller.moved import MOVED

WALK = """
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

def describe(thing):
    # Its arguments, and its key in the table of moved names.
    place = f"{getattr(thing, '__module__', '')}:{getattr(thing, '__qualname__', '')}"
    return [arguments(thing), place + ".__init__" * isinstance(thing, type)]

root, names = Path(sys.argv[1]), {}
for file in [*root.glob("controller/**/*.py"), *root.glob("ap_agent/**/*.py")]:
    parts = [part for part in file.relative_to(root).with_suffix("").parts if part != "__init__"]
    if "migrations" in parts or any(part[0] == "_" for part in parts):
        continue
    module = importlib.import_module(path := ".".join(parts))
    for name, node in defined(ast.parse(file.read_text()).body):
        if hasattr(module, name):
            thing = getattr(module, name)
            names[f"{path}.{name}"] = describe(thing)
            for member, _ in defined(node.body if isinstance(node, ast.ClassDef) else ()):
                if hasattr(thing, member):
                    names[f"{path}.{name}.{member}"] = describe(getattr(thing, member))
print(json.dumps(names))
"""


@pytest.mark.parametrize("release", ["a9b54a0", "ae5783d"], indirect=True)
def test_released_names_and_arguments_remain(release):
    released = json.loads(release.run(WALK, release.folder))
    present = json.loads(
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", WALK, release.folder])
    )
    assert len(released) > 1000 and sorted(released.keys() - present.keys()) == []

    def accepts(new, place, old):
        same = (MOVED.get(f"{place}({o[0]})", o[0]) == n[0] for n, o in zip(new, old, strict=False))
        still_optional = all(n[1] >= o[1] for n, o in zip(new, old, strict=False))
        return all(same) and still_optional and len(new) >= len(old) and all(n[1] for n in new[len(old) :])

    assert [(name, old) for name, (old, _) in released.items() if not accepts(*present[name], old)] == []


def test_a_module_that_has_moved_warns_and_is_one_and_the_same_by_either_name():
    from controller.exchange.rules import zone as moved

    sys.modules.pop("controller.exchange.zone", None)
    with pytest.warns(DeprecationWarning, match="is now controller.exchange.rules.zone") as caught:
        exec(compile("import controller.exchange.zone", __file__, "exec"))
    assert sys.modules["controller.exchange.zone"] is moved and caught[0].filename == __file__
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("controller.exchange.nothing")


def test_an_old_class_argument_and_attribute_each_warn_and_work():
    from ap_agent.config.model import Router
    from ap_agent.enforce import lease

    with pytest.warns(DeprecationWarning, match="is now ap_agent.enforce.lease.GuestMeter"):
        assert lease.Tally is lease.GuestMeter
    with pytest.warns(DeprecationWarning, match="argument rehearse is now self_test"):
        router = Router(rehearse=False)
    with pytest.warns(DeprecationWarning, match="Router.rehearse is now self_test"):
        assert router.rehearse is router.self_test is False
    assert not hasattr(lease, "Nothing")


def test_an_old_member_is_there_without_importing_its_old_module():
    members = [re.fullmatch(r"(.+):(\w+)\.(\w+)", old) for old in MOVED]
    lines = [f"import {m[1]}; print('{m[3]}' in vars({m[1]}.{m[2]}))" for m in members if m]
    assert set(subprocess.check_output([sys.executable, "-c", "\n".join(lines)]).split()) == {b"True"}


def test_the_product_uses_no_old_name():
    script = """
import importlib, pkgutil, sys, ap_agent, controller
for package in (ap_agent, controller):
    for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not any(word in found.name for word in ("legacy", "migrations", "__main__")):
            importlib.import_module(found.name)
print([name for name in sys.modules if name in controller.moved.MOVED or ".legacy." in name])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
