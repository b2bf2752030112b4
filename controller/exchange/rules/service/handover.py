"""One epoch's moves: admit at the target, then ask at the source, then believe only the target."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from ap_agent.protocol import Directive
from controller.exchange.rules.award.plan import Move


class Handovers:
    def __init__(self, directives: Mapping[str, Directive], moves: Mapping[str, Move]) -> None:
        self.pending = dict(moves)
        self.directives = dict(directives)
        """Each AP's latest."""
        self._leaving: dict[str, list[str]] = {}
        for customer, move in moves.items():
            self._leaving.setdefault(move.source, []).append(customer)

    def acknowledged(self, admitted: Collection[str], arrived: Collection[str]) -> dict[str, Directive]:
        """Take a target's word on its guests, and return the sources' revised directives."""
        sources = set()
        for customer in filter(self.pending.__contains__, admitted):
            move = self.pending[customer]
            if customer in arrived:
                del self.pending[customer]
                sources.add(move.source)
            elif not move.departure.ready:
                self.pending[customer] = Move(move.source, replace(move.departure, ready=True))
                sources.add(move.source)
        for ap in sources:
            departures = tuple(self.pending[c].departure for c in self._leaving[ap] if c in self.pending)
            self.revise(ap, departures=departures)
        return {ap: self.directives[ap] for ap in sources}

    def revise(self, ap: str, **changes: Any) -> Directive:
        last = self.directives[ap]
        self.directives[ap] = replace(last, revision=last.revision + 1, **changes)
        return self.directives[ap]
