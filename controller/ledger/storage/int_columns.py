"""Columns of whole numbers, packed small. Pure.

Like bytes are put together: every number's lowest, then every number's next, as far as the largest needs.
Stored data depends on this layout, so it can gain a successor but never change.
"""

import zlib
from collections.abc import Iterable

import msgspec
import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.int64]

_WIDEST = 5
"""Bytes. Wider numbers, such as the bits of floats, are stored once each and referred to by their rank."""
_Packed = tuple[list[tuple[int, int, int]], bytes]
"""Each column's length, width and count of ranked values; and all their bytes, deflated."""

DAMAGE = (zlib.error, msgspec.DecodeError, ValueError, LookupError, TypeError)
"""What reading damaged bytes can raise. The deflated parts carry checksums."""


def pack(columns: Iterable[Column]) -> bytes:
    # Like bytes have runs but few other repeats, and not looking for those is thrice as fast.
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    shapes, parts = [], []
    for column in columns:
        values = column[:0]
        if _width(column) > _WIDEST:
            values = np.unique(column)
            column = np.searchsorted(values, column)
        shapes.append((len(column), width := _width(column), len(values)))
        for like_bytes in (*_by_byte(values, 8 if len(values) else 0), *_by_byte(column, width)):
            parts.append(deflater.compress(like_bytes.tobytes()))
    return msgspec.msgpack.encode((shapes, b"".join(parts) + deflater.flush()))


def unpack(packed: bytes) -> list[Column]:
    shapes, deflated = msgspec.msgpack.decode(packed, type=_Packed)
    rest, columns = np.frombuffer(zlib.decompress(deflated), np.uint8), []
    for length, width, ranked in shapes:
        values, rest = _numbers(rest, ranked, 8), rest[ranked * 8 :]
        column, rest = _numbers(rest, length, width), rest[length * width :]
        columns.append(values[column] if ranked else column)
    if len(rest):
        raise ValueError("bytes are left over")
    return columns


def steps(column: Column) -> Column:
    """From each number to the next, folded as 0, -1, 1, -2 to 0, 1, 2, 3. A rising column becomes small."""
    step = np.diff(column, prepend=0)
    return (step << 1) ^ (step >> 63)


def from_steps(folded: Column) -> Column:
    return np.cumsum((folded >> 1) ^ -(folded & 1))


def _width(column: Column) -> int:
    return (int(column.view(np.uint64).max(initial=0)).bit_length() + 7) // 8


def _by_byte(column: Column, width: int) -> NDArray[np.uint8]:
    return np.ascontiguousarray(column, "<i8").view(np.uint8).reshape(-1, 8).T[:width]


def _numbers(by_byte: NDArray[np.uint8], length: int, width: int) -> Column:
    octets = np.zeros((length, 8), np.uint8)
    for n, like_bytes in enumerate(by_byte[: length * width].reshape(width, length)):
        octets[:, n] = like_bytes
    return octets.view("<i8").ravel()
