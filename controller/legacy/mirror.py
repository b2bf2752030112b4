"""Reading agents' messages five times as fast, into msgspec's mirror images of the protocol's classes."""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import msgspec

T = TypeVar("T")


def quick_reader(kind: type[T], slowly: Callable[[bytes], T], most_bytes: int) -> Callable[[bytes], T]:
    """It takes only a message that is exactly as the protocol says. `slowly` judges any other, and says why.

    With no unknown field, no message can nest too deeply.
    """
    decode = msgspec.json.Decoder(_mirror(kind)).decode

    def read(payload: bytes) -> T:
        try:
            message: T = decode(payload) if len(payload) <= most_bytes else slowly(payload)
        except (msgspec.DecodeError, UnicodeError):
            return slowly(payload)
        return message

    return read


def replace(message: T, **changes: object) -> T:
    """As `dataclasses.replace`, which is ten times as slow on a mirror."""
    change: Callable[..., T] = (
        msgspec.structs.replace if isinstance(message, msgspec.Struct) else dataclasses.replace
    )
    return change(message, **changes)


def _mirror(kind: Any) -> Any:
    """The same fields, defaults and limits. `dataclasses.replace` works on it too."""
    assert not hasattr(kind, "__post_init__"), "a mirror would skip that check"
    fields: list[Any] = [
        (f.name, _limited(f.type, f.metadata), *([] if f.default is dataclasses.MISSING else [f.default]))
        for f in dataclasses.fields(kind)
    ]
    namespace = {"__dataclass_fields__": kind.__dataclass_fields__}
    return msgspec.defstruct(
        kind.__name__, fields, namespace=namespace, frozen=True, gc=False, forbid_unknown_fields=True
    )


def _limited(kind: Any, limits: Mapping[str, Any]) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return _limited(arguments[0], limits) | None
    if dataclasses.is_dataclass(kind):
        return _mirror(kind)
    if origin is tuple:
        kind = types.GenericAlias(tuple, (_limited(arguments[0], {}), ...))
    if "pattern" in limits:  # Python's $ would let a last newline through, and its captures are slow.
        limits = {**limits, "pattern": limits["pattern"].replace("(", "(?:").removesuffix("$") + r"\Z"}
    return Annotated[kind, msgspec.Meta(**limits)] if limits else kind
