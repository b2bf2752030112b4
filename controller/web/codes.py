"""A sentence for each code that the API gives."""

from dataclasses import dataclass
from typing import Literal

from controller.exchange.rules.reports.diagnosis import Reason
from controller.exchange.rules.reports.fleet import REASONS, STATES
from controller.messaging.messages import Refusal

Group = Literal["leased", "idle", "unavailable"]

_GROUPS: dict[str, Group] = {
    "leased": "leased",
    "bidding": "idle",
    "sector-idle": "idle",
    "nothing-offered": "idle",
}
_STATES = REASONS | {
    "leased": "It is serving guests.",
    "bidding": "It is bidding, and has no lease just now.",
}

_ON_CELLULAR: dict[Reason, str] = {
    "paused": "The market is paused.",
    "other-zone": "They are leased in another zone.",
    "sector-idle": "Their sector needs no offload.",
    "walking": "They are on the move.",
    "daily-cap": "What is left of today's cap cannot pay for them.",
    "over-reserve": "The APs that have room ask more than the reserve.",
    "not-worth-it": "An AP has room, but they are not worth its bid.",
    "no-room": "No AP in range has room.",
    "backed-off": "They did not join or were served badly, and will be tried again.",
    "ap-left-out": "Only APs that may not win hear them.",
    "no-ap-in-range": "No AP in range hears their phone.",
}
_SETTLEMENTS = {
    "delivered": "It was delivered in full.",
    "cut-short": "It ended early.",
    "capacity-short": "The AP left less room than its guests' demand.",
    "observed-short": "The operator saw less delivered than the AP reported.",
    "vanished": "The AP's reports stopped.",
    "unacknowledged": "The AP never confirmed it.",
}
_SHORTFALL_CAUSES = {
    "paused": "Its owner paused sharing.",
    "out-of-hours": "Its owner's hours ended.",
    "owner-traffic": "Its owner's own traffic needed the line.",
    "owner-limit": "Its owner limits guests' rate.",
    "data-cap": "Its owner's monthly data cap ran out.",
    "tunnel-down": "Its tunnel to the gateway was down.",
    "gate-down": "It could not apply its firewall rules or rate limits.",
    "radio-down": "One of its radios was down.",
}
_REFUSALS: dict[Refusal, str] = {
    "too-large": "A message was too large.",
    "malformed": "A message was malformed.",
    "rate": "It sent messages too fast.",
    "retained": "A message was retained, and so could be of any age.",
    "stale": "A bid was no newer than the last.",
    "full": "The zone was full.",
    "currency": "A bid was in another currency.",
}


@dataclass(frozen=True, slots=True)
class ApState:
    group: Group
    """Its colour on the map."""
    meaning: str


@dataclass(frozen=True, slots=True)
class Codes:
    ap_states: dict[str, ApState]
    ap_reasons: dict[str, str]
    """Why an AP earns nothing."""
    on_cellular: dict[Reason, str]
    settlements: dict[str, str]
    shortfall_causes: dict[str, str]
    """An AP's own cause, which follows a settlement's reason after a colon."""
    refusals: dict[Refusal, str]


def group_of(state: str) -> Group:
    return _GROUPS.get(state, "unavailable")


CODES = Codes(
    ap_states={state: ApState(group_of(state), _STATES[state]) for state in STATES},
    ap_reasons=REASONS,
    on_cellular=_ON_CELLULAR,
    settlements=_SETTLEMENTS,
    shortfall_causes=_SHORTFALL_CAUSES,
    refusals=_REFUSALS,
)
