"""The APs that may bid, the BSSIDs that are theirs, and the operator's switches."""

import time
from collections.abc import Collection, Mapping
from itertools import repeat

from sqlalchemy import Connection, delete, func, or_, select, update

from controller.files import InputError
from controller.ledger.records.members import MAX_BSSIDS, Member
from controller.ledger.records.trust import Reputation
from controller.ledger.storage.bulk import read_columns
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import owner_at
from controller.ledger.storage.schema import aps, bssids, owners, tokens, zones


def read_members(db: Connection, zone: str, now: float | None = None) -> dict[str, Member]:
    """Each with its owner at `now`, which should be the ledger's time."""
    in_zone = aps.c.zone == zone
    owned: dict[str, tuple[str, ...]] = {}
    bound = select(bssids.c.ap, bssids.c.bssid).join(aps, aps.c.ap == bssids.c.ap).where(in_zone)
    for ap, bssid in zip(*read_columns(db, bound), strict=True):
        owned[ap] = (*owned.get(ap, ()), bssid)
    record = (aps.c.distrust, aps.c.distrust_epoch, aps.c.suspended_until_epoch)
    judged = select(aps.c.ap, *record).where(in_zone, or_(*(column != 0 for column in record)))
    reputations, spotless = {ap: Reputation(*rest) for ap, *rest in db.execute(judged).all()}, Reputation()
    flags = (aps.c.key_sha256.is_not(None), aps.c.revoked, aps.c.drained)
    owner = owner_at(time.time() if now is None else now)
    query = select(aps.c.ap, owner, *flags, aps.c.earned_micros, func.coalesce(owners.c.name, owner))
    names, ids, *switches, earned, owner_names = read_columns(
        db, query.outerjoin_from(aps, owners, owners.c.owner == owner).where(in_zone)
    )
    more = (earned, map(reputations.get, names, repeat(spotless)), map(owned.get, names, repeat(())))
    members = map(Member, ids, *(map(bool, column) for column in switches), *more, owner_names)
    return dict(zip(names, members, strict=True))


def claim(ledger: Ledger, zone: str, wanted: Mapping[str, Collection[str]]) -> bool:
    """Register each AP that is new, and bind to it those of the BSSIDs it wants that are nobody's.

    Returns whether anything changed.
    """
    with ledger.writing() as db:
        register = ledger.insert_if_absent(aps).returning(aps.c.ap)
        new = db.execute(register, [{"ap": ap, "zone": zone, "owner": ap} for ap in sorted(wanted)]).all()
        counts = select(aps.c.ap, func.count(bssids.c.bssid)).outerjoin(bssids, aps.c.ap == bssids.c.ap)
        room = {
            ap: MAX_BSSIDS - n for ap, n in db.execute(counts.where(aps.c.zone == zone).group_by(aps.c.ap))
        }
        rows = [
            {"bssid": b, "ap": ap}
            for ap, names in wanted.items()
            for b in list(names)[: max(0, room.get(ap, 0))]
        ]
        bound = db.execute(ledger.insert_if_absent(bssids).returning(bssids.c.ap), rows).all() if rows else []
    return bool(new or bound)


def holders(ledger: Ledger, wanted: Collection[str]) -> dict[str, str]:
    """The AP, in any zone, of each of these BSSIDs that has one."""
    with ledger.reading() as db:
        return _holders(db, wanted)


def hand_over(ledger: Ledger, ap: str, wanted: Collection[str]) -> dict[str, str]:
    """Bind these BSSIDs to the AP, beside its own, and return who held them."""
    with ledger.writing() as db:
        revoked = db.scalar(select(aps.c.revoked).where(aps.c.ap == ap))
        if revoked is None:
            raise InputError(f"the ledger knows no AP named {ap!r}")
        if revoked:
            raise InputError(f"{ap} was revoked, and can hold no BSSID")
        before = _holders(db, wanted)
        if unknown := [bssid for bssid in wanted if bssid not in before]:
            raise InputError(f"no AP holds {unknown[0]}, so it needs no handing over; is it mistyped?")
        if len({*wanted, *db.scalars(select(bssids.c.bssid).where(bssids.c.ap == ap))}) > MAX_BSSIDS:
            raise InputError(f"an AP has at most {MAX_BSSIDS} BSSIDs; `airlease enrol --bssid` replaces them")
        db.execute(update(bssids).where(bssids.c.bssid.in_(wanted)).values(ap=ap))
    return before


def _holders(db: Connection, wanted: Collection[str]) -> dict[str, str]:
    return {row.bssid: row.ap for row in db.execute(select(bssids).where(bssids.c.bssid.in_(wanted)))}


def set_drained(ledger: Ledger, ap: str, drained: bool) -> None:
    with ledger.writing() as db:
        _change(db, ap, drained=drained)


def set_paused(ledger: Ledger, zone: str, paused: bool) -> None:
    with ledger.writing() as db:
        db.execute(ledger.insert_if_absent(zones), {"zone": zone})
        db.execute(update(zones).where(zones.c.zone == zone).values(paused=paused))


def revoke(ledger: Ledger, ap: str) -> None:
    """For good: a connection opened under the name may outlive its certificate, so it is never reused."""
    with ledger.writing() as db:
        shut_out(db, ap)


def shut_out(db: Connection, ap: str) -> None:
    _change(db, ap, revoked=True)
    db.execute(delete(tokens).where(tokens.c.ap == ap))
    db.execute(delete(bssids).where(bssids.c.ap == ap))


def _change(db: Connection, ap: str, **values: bool) -> None:
    if not db.execute(update(aps).where(aps.c.ap == ap).values(values)).rowcount:
        raise InputError(f"the ledger knows no AP named {ap!r}")
