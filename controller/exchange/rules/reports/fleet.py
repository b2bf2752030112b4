"""Each AP's state, and in plain words why it earns nothing."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ap_agent.protocol import MICROS, AgentInfo
from controller.exchange.rules.market.freeze import Books, Frozen
from controller.exchange.rules.market.screening import OFFERING_NOTHING, screen
from controller.ledger.records.contacts import ApRecord, FleetRecords
from controller.ledger.records.epochs import Standing
from controller.ledger.records.members import MAX_BSSIDS, Member
from controller.ledger.records.trust import pay_share
from controller.settings import Settings

STATES = (
    "leased",
    "bidding",
    "sector-idle",
    "nothing-offered",
    "agent-fault",
    "offline",
    "never-joined",
    "drained",
    "suspended",
    "invented-guest",
    "bssid-taken",
    "too-many-bssids",
    "not-enrolled",
    "revoked",
)

REASONS = {
    "never-joined": "Its owner has not used the enrolment token yet.",
    "token-expired": "Its enrolment token expired unused, so its owner needs a new one.",
    "never-heard": "It has joined, but no bid from it is on record. Its owner can run airlease-agent doctor.",
    "offline": "It has stopped bidding: the router is off, has lost its line, or its agent is not running.",
    "certificate-expired": "Its certificate has expired. The agent renews it when it is next online.",
    "revoked": "The operator has revoked it.",
    "drained": "The operator has drained it.",
    "not-enrolled": "It is bidding, but is not enrolled in this zone.",
    "bssid-taken": "It names a BSSID that belongs to another AP. See airlease hand-over.",
    "too-many-bssids": f"It names a new BSSID, and already has the {MAX_BSSIDS} that one AP may.",
    "suspended": "It is suspended for delivering less than it offered.",
    "invented-guest": "It named a guest whom the gateway had not signed in there.",
    "agent-fault": "A fault on the router stops it from offering anything.",
    "nothing-offered": "It offers nothing: it is paused, at one of its owner's limits, or its line is busy.",
    "nothing-explained": "It offers nothing, and its agent is too old to say whether a fault is the cause.",
    "sector-idle": "Its sector needs no offload just now.",
    "market-paused": "The operator has paused the market.",
    "shadow": "The market is in shadow mode, so nothing is leased.",
    "reserve": "Its price is above the most that the operator pays it.",
    "no-demand": "No customer has demand in this zone.",
    "daily-cap": "What is left of today's cap cannot pay for every customer.",
    "no-customer-in-range": "No customer whom the operator wants to offload is in its range.",
    "not-needed": "At its price, other APs can give its sector all that it needs.",
    "lost": "It lost the auction: other APs were cheaper, or its customers were not worth its price.",
    "awaiting-auction": "It is bidding, and this controller has not yet cleared an auction with its bid.",
}
"""By `ApRow.reason_code`."""

FAULTS = {
    "settings": "Its settings file has a mistake.",
    "bridge": "The guests' bridge is missing.",
    "hostapd": "A leased SSID is off the air, or hostapd does not answer.",
    "iw": "The iw program is missing, or sees no radio.",
    "tc": "It cannot shape guests' traffic: tc, cake or ifb is missing.",
    "nftables": "The kernel does not accept the agent's firewall rules.",
    "wireguard": "WireGuard is not installed.",
    "routing": "IPv4 forwarding is off, or the ip program is missing.",
    "passpoint": "A leased SSID does not send its RADIUS to the agent.",
    "tunnel": "The tunnel to the gateway is down.",
    "offload": "Flow offloading is on, which would let guests' traffic bypass the limits.",
    "line": "It has no route to the internet, or does not know its line's rates.",
    "guests": "Guests cannot get online through it.",
    "clock": "Its clock is not set.",
}
"""By the subject under which `airlease-agent doctor` reports each."""


@dataclass(frozen=True, slots=True)
class ApRow:
    ap: str
    owner: str
    """The name."""
    state: str
    """`leased`, `bidding`, `offline`, `never-joined`, or why the AP cannot win."""
    price_micros_per_hour: int | None
    capacity_mbps: float | None
    guests: int
    trust: float
    earned_micros: int
    latitude: float | None
    longitude: float | None
    sector: str | None = None
    last_seen: float | None = None
    """When its last bid arrived. Like the two expiry times, it is Unix time."""
    version: str | None = None
    platform: str | None = None
    faults: dict[str, str] = field(default_factory=dict)
    """A sentence for each check that its agent last said was failing."""
    certificate_expires_at: float | None = None
    token_expires_at: float | None = None
    """Of a token that it has not used."""
    reason_code: str | None = None
    reason: str | None = None
    """Why it earns nothing, in plain words. A leased AP has none."""
    owner_id: str = ""


@dataclass(frozen=True, slots=True)
class LastClose:
    """What became of the bidders in the last auction."""

    bidders: Mapping[str, str | None] = field(default_factory=dict)
    """Each with why it was left out, or was told to accept no phones, if it was."""
    capped: bool = False
    """The daily cap kept some customers out."""


def describe_fleet(
    books: Books, standing: Standing, settings: Settings, records: FleetRecords, last_close: LastClose
) -> list[ApRow]:
    """Every AP that is enrolled or bidding, by name."""
    epoch, guests = standing.last_epoch + 1, Counter(ap for ap, _ in books.seating.values())
    rows = []
    for ap in sorted(books.offers.keys() | standing.members.keys()):
        offer, member, record = (
            books.offers.get(ap),
            standing.members.get(ap),
            records.aps.get(ap, ApRecord()),
        )
        bid, contact = offer.bid if offer else None, record.contact
        trust = member.reputation.trust(epoch, settings.settlement.recovery_epochs) if member else 1.0
        state = _state(ap, books, standing, settings, record, guests[ap])
        last_seen, agent = (contact.last_seen, contact.agent) if contact else (None, None)
        if offer:
            last_seen, agent = round(records.now - (books.now - offer.received_at), 3), offer.bid.agent
        if state == "bidding":
            code: str | None = _why_unleased(ap, trust, books, standing, settings, last_close)
        else:
            code = _why_in_state(state, record, agent, records.now)
        rows.append(
            ApRow(
                ap=ap,
                owner=(member.owner_name or member.owner) if member else "",
                owner_id=member.owner if member else "",
                state=state,
                price_micros_per_hour=bid.price_micros_per_hour if bid else None,
                capacity_mbps=bid.capacity_mbps if bid else None,
                guests=guests[ap],
                trust=trust,
                earned_micros=member.earned_micros if member else 0,
                latitude=bid.latitude if bid else None,
                longitude=bid.longitude if bid else None,
                sector=(books.cells.sector_of.get(ap) if books.cells else None) or record.sector,
                last_seen=last_seen,
                version=agent.version if agent else None,
                platform=agent.platform if agent else None,
                faults={f.check: _fault_in_words(f.check) for f in agent.faults} if agent else {},
                certificate_expires_at=record.certificate_expires_at,
                token_expires_at=record.token_expires_at,
                reason_code=code,
                reason=code and _in_words(code, agent),
            )
        )
    return rows


def explain_lost_bids(
    books: Books,
    standing: Standing,
    settings: Settings,
    frozen: Frozen,
    last_close: LastClose,
    winners: Collection[str],
) -> dict[str, tuple[str, int]]:
    """Each AP that offered something in this close and won nothing, with its reason code and its price."""
    return {
        ap: (
            _why_unleased(ap, frozen.distrusted.get(ap, 1.0), books, standing, settings, last_close),
            offer.bid.price_micros_per_hour,
        )
        for ap, offer in frozen.bidders.items()
        if ap not in winners and frozen.left_out.get(ap) in (None, "no-customer-in-range")
    }


def _state(
    ap: str, books: Books, standing: Standing, settings: Settings, record: ApRecord, guests: int
) -> str:
    offer, member, required = books.offers.get(ap), standing.members.get(ap), settings.enrolment.required
    if member and (member.revoked or member.drained):
        return "revoked" if member.revoked else "drained"
    if offer is None:
        return "offline" if member and _has_joined(member, record, required) else "never-joined"
    state = screen(offer, member, standing.last_epoch + 1, required) or (
        "invented-guest" if ap in books.caught else "leased" if guests else "bidding"
    )
    is_idle = books.cells and ap in books.cells.idle_aps
    return "sector-idle" if is_idle and state in ("bidding", *OFFERING_NOTHING) else state


def _has_joined(member: Member, record: ApRecord, enrolment_required: bool) -> bool:
    """An earlier release recorded no contacts. With no enrolment, it registered an AP at its first bid."""
    return member.enrolled or bool(record.contact) or not (enrolment_required or record.token_expires_at)


def _why_in_state(state: str, record: ApRecord, agent: AgentInfo | None, now: float) -> str | None:
    if state == "never-joined" and (record.token_expires_at or 0) <= now:
        return "token-expired"
    if state == "offline" and record.certificate_expires_at and record.certificate_expires_at <= now:
        return "certificate-expired"
    if state == "offline" and record.contact is None:
        return "never-heard"
    if state == "nothing-offered" and agent is None:
        return "nothing-explained"
    return None if state == "leased" else state


def _why_unleased(
    ap: str, trust: float, books: Books, standing: Standing, settings: Settings, last_close: LastClose
) -> str:
    """The causes that no AP could overcome come first."""
    rules, price = settings.market, books.offers[ap].bid.price_micros_per_hour / MICROS
    reserve, cause = rules.reserve_per_hour, last_close.bidders.get(ap)
    if standing.paused:
        return "market-paused"
    if rules.shadow:
        return "shadow"
    if reserve is not None and price > reserve * pay_share(trust, settings.settlement.penalty):
        return "reserve"
    if cause in ("daily-cap", "not-needed"):
        return cause
    if not books.needs:
        return "no-demand"
    if cause == "no-customer-in-range":
        return "daily-cap" if last_close.capped else cause
    return "lost" if ap in last_close.bidders and cause in (None, "welcome-limit") else "awaiting-auction"


def _in_words(code: str, agent: AgentInfo | None) -> str:
    faults = agent.faults if agent and code == "agent-fault" else ()
    return " ".join([REASONS[code], *(_fault_in_words(f.check) for f in faults if f.stops_offer)])


def _fault_in_words(check: str) -> str:
    return FAULTS.get(check, f"Its agent's {check} check fails.")
