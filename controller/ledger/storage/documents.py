"""An unsettled lease and its evidence as JSON, without the fields that are at their defaults. Pure."""

from collections.abc import Iterable, Iterator

from pydantic import TypeAdapter

from controller.ledger.records.settlement import Evidence, Lease

_LEASE, _EVIDENCE = TypeAdapter(Lease), TypeAdapter(Evidence)


def leases_json(leases: Iterable[Lease]) -> Iterator[str]:
    return (_LEASE.dump_json(lease, exclude_defaults=True).decode() for lease in leases)


def evidence_json(evidence: Iterable[Evidence]) -> Iterator[str]:
    return (_EVIDENCE.dump_json(each, exclude_defaults=True).decode() for each in evidence)


def parse_lease(text: str) -> Lease:
    return _LEASE.validate_json(text)


def parse_evidence(text: str | None) -> Evidence:
    return _EVIDENCE.validate_json(text or "{}")
