"""An unsettled lease and its evidence as JSON, without the fields that are at their defaults. Pure."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import MISSING, fields
from itertools import starmap
from operator import attrgetter
from typing import Any

import msgspec

from controller.ledger.records.settlement import Evidence, Lease, Seat

_LEASE, _EVIDENCE = msgspec.json.Decoder(Lease), msgspec.json.Decoder(Evidence)


def _copier(kind: Any) -> Callable[[Iterable[object]], Iterator[Any]]:
    """msgspec leaves out defaults only of its own structs. Even with the copying it is the fastest."""
    own = fields(kind)
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in own}
    described = [
        (name, Any, msgspec.NODEFAULT if value is MISSING else value) for name, value in defaults.items()
    ]
    struct = msgspec.defstruct(kind.__name__, described, omit_defaults=True, gc=False)
    values = attrgetter(*(f.name for f in own))
    return lambda items: starmap(struct, map(values, items))


_leases, _seats, _evidence = _copier(Lease), _copier(Seat), _copier(Evidence)


def leases_json(leases: Iterable[Lease]) -> Iterator[str]:
    for lease in _leases(leases):
        lease.seats = list(_seats(lease.seats))
        yield msgspec.json.encode(lease).decode()


def evidence_json(evidence: Iterable[Evidence]) -> Iterator[str]:
    return map(bytes.decode, map(msgspec.json.encode, _evidence(evidence)))


def parse_lease(text: str) -> Lease:
    return _LEASE.decode(text)


def parse_evidence(text: str | None) -> Evidence:
    return _EVIDENCE.decode(text or "{}")
