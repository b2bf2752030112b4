"""Plain data of which a city makes tens of thousands in each epoch."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(kind: type[T]) -> type[T]:
    """A frozen dataclass, but kept so by the type checker. A check at run time makes each six times as slow
    to build."""
    kind = dataclass(slots=True, unsafe_hash=True)(kind)
    vars(kind)["__dataclass_params__"].frozen = True  # So that a frozen dataclass can extend it.
    return kind
