"""Sparing a router's memory the modules that paho-mqtt imports for proxies and WebSockets."""

import importlib
import sys
import types
from typing import Any

_SELDOM_USED = ("urllib.request", "uuid", "platform")


class _Deferred(types.ModuleType):
    """Stands in until something is asked of it. importlib's own lazy module loads at the next `import`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def defer_imports() -> None:
    """Call it before paho is imported."""
    for name in _SELDOM_USED:
        if name not in sys.modules:
            sys.modules[name] = _Deferred(name)
            if "." in name:
                parent, _, child = name.rpartition(".")
                setattr(importlib.import_module(parent), child, sys.modules[name])
