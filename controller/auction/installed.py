"""The mechanisms by name: Airlease's own, and those that installed packages declare by an entry point."""

import warnings
from collections import UserDict
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

GROUP = "airlease.mechanisms"

T = TypeVar("T")


class MechanismError(ValueError):
    """A package's mechanism cannot be loaded."""


class Installed(UserDict[str, T], Generic[T]):
    """A package is imported when its mechanism is first used.

    So it may import Airlease itself, and a broken one stops nobody who does not use it.
    """

    data: dict[str, Any]

    def discover(self, kind: type[T]) -> None:
        self._kind = kind
        for point in sorted(entry_points(group=GROUP), key=lambda point: (point.name, point.value)):
            if (name := point.name.lower()) in self:  # Settings are read in lower case.
                warnings.warn(f"{_described(point)} is ignored, since that name is taken", stacklevel=1)
            else:
                self.data[name] = point

    def __getitem__(self, name: str) -> T:
        if isinstance(point := self.data[name], EntryPoint):
            try:
                loaded = point.load()
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise MechanismError(f"{_described(point)} cannot be loaded: {cause}") from error
            if not isinstance(loaded, self._kind):
                raise MechanismError(f"{_described(point)} must be a {self._kind.__name__}, and is not")
            self.data[name] = loaded
        mechanism: T = self.data[name]
        return mechanism


def _described(point: EntryPoint) -> str:
    package = f" in the package {point.dist.name}" if point.dist else ""
    return f"the mechanism {point.name} ({point.value}{package})"
