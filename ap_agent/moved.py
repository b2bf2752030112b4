"""Keeps released names working after they move, with a `DeprecationWarning` that names the new place.

A table has four kinds of entry. All but the first are keyed by today's module, class or function:

    "old.module": "new.module"
    "module:Old": "other.module:New"
    "module:Class.old": "new", or "other.module:function" to act as the method or property
    "module:function(old)": "new", for an argument

Importing a module by its old name brings its entries into force. One that has not moved, or whose class has
an old member that a program can reach without that import, ends with `forward(__name__)`.
"""

import functools
import importlib
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "ap_agent.daemon.thrift": "ap_agent.daemon.lazy_imports",
    "ap_agent.gate.rehearsal": "ap_agent.gate.selftest",
    "ap_agent.measure.credence": "ap_agent.measure.plausibility",
    "ap_agent.config.model:Router.__init__(rehearse)": "self_test",
    "ap_agent.config.model:Router.rehearse": "self_test",
    "ap_agent.enforce.lease:Tally": "ap_agent.enforce.lease:GuestMeter",
    "ap_agent.gate.selftest:rehearse": "ap_agent.gate.selftest:check_guest_path",
    "ap_agent.measure.iw:Link": "ap_agent.measure.iw:MloLink",
    "ap_agent.radio.link:Link": "ap_agent.radio.link:RadioLink",
    "ap_agent.radio.session:Session": "ap_agent.radio.session:HostapdSession",
}
"""The agent's entries. `controller.moved` adds the controller's, which a router has no use for."""

_forwarded: set[str] = set()


def forward(module: str) -> None:
    """Make a module answer to its released names."""
    if module in _forwarded:
        return
    _forwarded.add(module)
    for old, new in MOVED.items():
        if not old.startswith(f"{module}:"):
            continue
        path, _, argument = old.removesuffix(")").partition("(")
        kind, _, member = path.partition(":")[2].rpartition(".")
        owner = _find(f"{module}:{kind}")
        if argument:
            setattr(owner, member, _accepting(getattr(owner, member), argument, new))
        elif kind:
            setattr(owner, member, _Member(old, new))
    vars(sys.modules[module])["__getattr__"] = functools.partial(_moved_name, module)


def _warn(old: str, new: str, stacklevel: int = 3) -> None:
    warnings.warn(f"{old} is now {new}".replace(":", "."), DeprecationWarning, stacklevel)


def _find(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(module), name) if name else importlib.import_module(module)


def _moved_name(module: str, name: str) -> Any:
    if (new := MOVED.get(f"{module}:{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    _warn(f"{module}:{name}", new)
    return _find(new)


def _accepting(function: Any, old: str, new: str) -> Any:
    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> object:
        if old in named:
            _warn(f"the argument {old}", new)
            named[new] = named.pop(old)
        return function(*arguments, **named)

    return call


class _Member:
    def __init__(self, old: str, new: str) -> None:
        self._old, self._new = old, new

    def __get__(self, instance: object, kind: type) -> Any:
        _warn(self._old, self._new)
        if ":" in self._new:
            return _find(self._new).__get__(instance, kind)
        return self if instance is None else getattr(instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        _warn(self._old, self._new)
        if ":" in self._new:
            _find(self._new).__set__(instance, value)
        else:
            setattr(instance, self._new, value)


class _OldModules:
    """An importer. By either name a module is the same object, so patching one patches the other."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old, new = module.__name__, MOVED[module.__name__]
        _warn(old, new)
        sys.modules[old] = importlib.import_module(new)
        forward(new)


sys.meta_path.append(_OldModules())
