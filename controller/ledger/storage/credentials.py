"""Enrolment tokens and the certificates issued for them. Only hashes are stored."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, delete, func, insert, or_, select, update

from controller.files import InputError
from controller.ledger.records.members import MAX_BSSIDS
from controller.ledger.records.owners import Owner
from controller.ledger.storage.bulk import delete_all, insert_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import check_present, drop_idle, keep_record, owner_at, read_owners
from controller.ledger.storage.schema import aps, bssids, certificates, tokens, transfers, zones

CERTIFICATES_A_DAY = 5


class DeniedError(InputError):
    """The token or key gives no right to a certificate."""


@dataclass(frozen=True, slots=True)
class Enrolment:
    """How far an AP has got. One that has joined may have a token too, for a new router or another zone."""

    ap: str
    zone: str
    owner: Owner
    joined: bool
    revoked: bool
    secret_sha256: str | None
    """Of its unused token."""
    expires_at: float
    expired: bool

    @property
    def awaited(self) -> bool:
        """It has a token that would work now."""
        return self.secret_sha256 is not None and not self.expired


def read_enrolments(ledger: Ledger, db: Connection) -> dict[str, Enrolment]:
    now, owners = ledger.now(db), read_owners(db)
    token = (tokens.c.secret_sha256, func.coalesce(tokens.c.expires_at, 0))
    query = select(aps.c.ap, aps.c.zone, owner_at(now), aps.c.key_sha256, aps.c.revoked, *token)
    rows = db.execute(query.outerjoin_from(aps, tokens, tokens.c.ap == aps.c.ap))
    return {
        ap: Enrolment(
            ap, zone, owners[owner], bool(key), revoked, secret, until, bool(secret) and until <= now
        )
        for ap, zone, owner, key, revoked, secret, until in rows
    }


def unused_tokens(ledger: Ledger, db: Connection) -> list[Enrolment]:
    """The expired ones too. The first to expire comes first."""
    unused = (each for each in read_enrolments(ledger, db).values() if each.secret_sha256)
    return sorted(unused, key=lambda each: (each.expires_at, each.ap))


def store_tokens(ledger: Ledger, db: Connection, secrets: Mapping[str, str], seconds: float) -> None:
    """By AP. Each replaces any token that its AP has not used."""
    expires_at = ledger.now(db) + seconds
    delete_all(db, tokens, ["ap"], [(ap,) for ap in secrets])
    insert_all(db, tokens, tokens.c.keys(), [(ap, digest(s), expires_at) for ap, s in secrets.items()])


def invite(
    ledger: Ledger,
    ap: str,
    zone: str,
    owner: str,
    secret: str,
    seconds: float,
    pinned: Sequence[str] = (),
    record: Owner | None = None,
) -> None:
    """Register the AP or move it to this zone, and replace any token that it has not used.

    `pinned` BSSIDs become its own, in place of those that it had. `owner` is an id. If it is new,
    `record` has the owner's details, and without that the id is the name too.
    """
    if len(set(pinned)) > MAX_BSSIDS:
        raise InputError(f"an AP has at most {MAX_BSSIDS} BSSIDs")
    with ledger.writing() as db:
        db.execute(ledger.insert_if_absent(aps), {"ap": ap, "zone": zone, "owner": owner})
        known = db.execute(select(aps).where(aps.c.ap == ap)).one()
        if known.revoked:
            raise InputError(f"{ap} was revoked, and a revoked name is never used again; choose another")
        keep_record(ledger, db, record or Owner(owner, owner))
        owners = read_owners(db)
        check_present(owners[owner])
        present = db.execute(select(owner_at(ledger.now(db))).where(aps.c.ap == ap)).scalar_one()
        if present != owner:
            passed_on = db.scalar(select(transfers.c.ap).where(transfers.c.ap == ap))
            if known.key_sha256 or known.zone != zone or passed_on:
                raise InputError(
                    f"{ap} already belongs to {str(owners[present])!r} in zone {known.zone}; "
                    "give that owner, pass it on with `airlease owner transfer`, or choose another name"
                )
            keep_record(ledger, db, owners[present])
            db.execute(update(aps).where(aps.c.ap == ap).values(owner=owner))
            drop_idle(db, [present])
        if known.zone != zone:
            _move(db, ap, known.zone, zone)
        store_tokens(ledger, db, {ap: secret}, seconds)
        if pinned:
            db.execute(delete(bssids).where(or_(bssids.c.ap == ap, bssids.c.bssid.in_(pinned))))
            db.execute(insert(bssids), [{"bssid": bssid, "ap": ap} for bssid in set(pinned)])


def _move(db: Connection, ap: str, old: str, new: str) -> None:
    """Each zone counts its own epochs, so what is left of a suspension, or of distrust, is carried over."""
    before, after = (db.scalar(select(zones.c.epoch).where(zones.c.zone == zone)) or 0 for zone in (old, new))
    shifted = {
        column.name: column + (after - before)
        for column in (aps.c.distrust_epoch, aps.c.suspended_until_epoch)
    }
    db.execute(update(aps).where(aps.c.ap == ap).values(zone=new, **shifted))


def enrolled_as(ledger: Ledger, ap: str) -> tuple[str, str] | None:
    """The AP's owner and zone, if the ledger knows it."""
    with ledger.reading() as db:
        row = db.execute(select(owner_at(ledger.now(db)), aps.c.zone).where(aps.c.ap == ap)).first()
    return (row[0], row.zone) if row else None


def redeem(ledger: Ledger, db: Connection, secret: str, key_sha256: str) -> None:
    """Spend a token, making this key its AP's only one."""
    spend = delete(tokens).where(
        tokens.c.secret_sha256 == digest(secret), tokens.c.expires_at > ledger.now(db)
    )
    ap = db.scalar(spend.returning(tokens.c.ap))
    if ap is None:
        raise DeniedError("the token is unknown, used or expired; ask the operator for a new one")
    db.execute(update(aps).where(aps.c.ap == ap).values(key_sha256=key_sha256))


def holder(db: Connection, key_sha256: str) -> tuple[str, str] | None:
    """The AP that enrolled this key, and its zone."""
    row = db.execute(select(aps).where(aps.c.key_sha256 == key_sha256)).first()
    if row and row.revoked:
        raise DeniedError("the operator has revoked this AP")
    return (row.ap, row.zone) if row else None


def record_certificate(db: Connection, serial: int, ap: str, key_sha256: str, expires_at: float) -> None:
    today = (
        certificates.c.key_sha256 == key_sha256,
        certificates.c.expires_at.between(expires_at - 86_400, expires_at),
    )
    if db.execute(select(func.count()).where(*today)).scalar_one() >= CERTIFICATES_A_DAY:
        raise DeniedError("this AP has had too many certificates today; is its clock right?")
    row = {"serial": f"{serial:x}", "ap": ap, "key_sha256": key_sha256, "expires_at": expires_at}
    db.execute(insert(certificates), row)


def withdrawn_serials(ledger: Ledger) -> list[int]:
    """The unexpired certificates of revoked APs, and of keys that a later enrolment replaced."""
    withdrawn = or_(aps.c.revoked, aps.c.key_sha256 != certificates.c.key_sha256)
    query = select(certificates.c.serial).join(aps, aps.c.ap == certificates.c.ap).where(withdrawn)
    with ledger.reading() as db:
        return [
            int(serial, 16) for serial in db.scalars(query.where(certificates.c.expires_at > ledger.now(db)))
        ]


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
