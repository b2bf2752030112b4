"""An epoch's settled leases and welcomes, in a few bytes each. Pure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from controller.files import InputError
from controller.ledger.storage import int_columns
from controller.ledger.storage.int_columns import Column


class Entry(NamedTuple):
    account: int
    reason: str
    guests: int
    bid_micros: int
    amount_micros: int
    paid_micros: int
    carried_bytes: int


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The columns of its entries, in order of account. No account appears twice."""

    reasons: Sequence[str]
    account: Column
    reason: Column
    """Places in `reasons`."""
    guests: Column
    bid_micros: Column
    amount_micros: Column
    paid_micros: Column
    carried_bytes: Column

    def entries(self, accounts: Column | None = None) -> Iterator[Entry]:
        """All of them, or only those of these accounts."""
        chosen = slice(None) if accounts is None else np.isin(self.account, accounts)
        account, reason, *figures = (getattr(self, name)[chosen].tolist() for name in Entry._fields)
        return map(Entry, account, map(self.reasons.__getitem__, reason), *figures)


def block_of(entries: Sequence[Sequence[object]]) -> Block:
    """From at least one row of an Entry's fields."""
    accounts, named, *figures = zip(*entries, strict=True)
    places = {str(reason): n for n, reason in enumerate(dict.fromkeys(named))}
    columns = np.array([accounts, list(map(places.__getitem__, named)), *figures], np.int64)
    return Block(list(places), *columns[:, np.argsort(columns[0])].copy())


def pack(block: Block) -> bytes:
    withheld = block.amount_micros - block.paid_micros  # Nearly always 0.
    figures = (block.guests, block.bid_micros, block.amount_micros, withheld, block.carried_bytes)
    columns = int_columns.pack([int_columns.steps(block.account), block.reason, *figures])
    return msgspec.msgpack.encode((block.reasons, columns))


def unpack(packed: bytes, zone: str, epoch: int) -> Block:
    try:
        reasons, columns = msgspec.msgpack.decode(packed, type=tuple[list[str], bytes])
        steps, reason, guests, bid, amount, withheld, carried = int_columns.unpack(columns)
        return Block(
            reasons, int_columns.from_steps(steps), reason, guests, bid, amount, amount - withheld, carried
        )
    except int_columns.DAMAGE:
        raise InputError(f"the leases of epoch {zone} {epoch} are damaged") from None


class Sum(NamedTuple):
    entries: int
    guests: int
    amount_micros: int
    paid_micros: int
    carried_bytes: float
    """An AP can report any count of bytes, and a sum of whole numbers would overflow."""


class Sums:
    """Of blocks, by account and reason."""

    def __init__(self) -> None:
        self._reasons: dict[str, int] = {}
        self._keys, self._carried = [np.zeros(0, np.int64)], [np.zeros(0)]
        self._figures = [np.zeros((4, 0), np.int64)]

    def add(self, block: Block) -> None:
        places = [self._reasons.setdefault(reason, len(self._reasons)) for reason in block.reasons]
        self._keys.append(np.array(places)[block.reason] << 32 | block.account)
        ones = np.ones_like(block.guests)
        self._figures.append(np.array([ones, block.guests, block.amount_micros, block.paid_micros]))
        self._carried.append(block.carried_bytes.astype(float))
        if len(self._keys) > 40:
            self._gather()

    def result(self) -> dict[tuple[int, str], Sum]:
        self._gather()
        reasons = list(self._reasons)
        sums = map(Sum, *self._figures[0].tolist(), self._carried[0].tolist())
        keys = ((key & 0xFFFF_FFFF, reasons[key >> 32]) for key in self._keys[0].tolist())
        return dict(zip(keys, sums, strict=True))

    def _gather(self) -> None:
        keys, places = np.unique(np.concatenate(self._keys), return_inverse=True)
        figures = np.zeros((4, len(keys)), np.int64)
        for total, column in zip(figures, np.concatenate(self._figures, axis=1), strict=True):
            np.add.at(total, places, column)
        carried = np.bincount(places, np.concatenate(self._carried), len(keys)).astype(float)
        self._keys, self._figures, self._carried = [keys], [figures], [carried]
