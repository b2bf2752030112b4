"""Refused messages: all are counted, but a flood of them cannot flood the log or the memory."""

import time
from collections import OrderedDict
from dataclasses import dataclass

import structlog

from controller.exchange.metrics import Metrics
from controller.exchange.rules.intake.throttle import is_name
from controller.messaging.messages import RefusedError

log = structlog.get_logger()

KEPT = 2000
REPEAT_SECONDS = 60
LINES_PER_SECOND = 10


@dataclass(frozen=True, slots=True)
class Fault:
    at: float
    """Unix time."""
    kind: str
    reason: str
    detail: str


class Faults:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._recent: OrderedDict[tuple[str, str | None, str, str], tuple[float, Fault]] = OrderedDict()
        self._second = self._lines = 0

    def note(self, zone: str, ap: str | None, kind: str, error: RefusedError, now: float) -> None:
        self._metrics.refused.labels(zone, kind, error.reason).inc()
        key = (zone, ap if ap and is_name(ap) else None, kind, error.reason)
        if key in self._recent and now - self._recent[key][0] < REPEAT_SECONDS:
            return
        self._recent[key] = (now, Fault(time.time(), kind, error.reason, str(error)))
        self._recent.move_to_end(key)
        if len(self._recent) > KEPT:
            self._recent.popitem(last=False)
        self._second, self._lines = int(now), self._lines + 1 if int(now) == self._second else 1
        if self._lines <= LINES_PER_SECOND:
            log.warning(
                "message_refused", zone=zone, ap=key[1], kind=kind, reason=error.reason, detail=str(error)
            )

    def reasons_since(self, zone: str, since: float) -> dict[str, list[str]]:
        """By AP."""
        found: dict[str, set[str]] = {}
        for (where, ap, _, reason), (at, _) in self._recent.items():
            if where == zone and ap and at >= since:
                found.setdefault(ap, set()).add(reason)
        return {ap: sorted(reasons) for ap, reasons in found.items()}

    def of(self, zone: str, ap: str) -> list[Fault]:
        return [fault for key, (_, fault) in reversed(self._recent.items()) if key[:2] == (zone, ap)]
