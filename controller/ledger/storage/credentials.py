"""Enrolment tokens and the certificates issued for them. Only hashes are stored."""

import hashlib
from collections.abc import Sequence

from sqlalchemy import Connection, delete, func, insert, or_, select, update

from controller.files import InputError
from controller.ledger.records.members import MAX_BSSIDS
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import aps, bssids, certificates, tokens, zones

CERTIFICATES_A_DAY = 5


class DeniedError(InputError):
    """The token or key gives no right to a certificate."""


def invite(
    ledger: Ledger, ap: str, zone: str, owner: str, secret: str, seconds: float, pinned: Sequence[str] = ()
) -> None:
    """Register the AP or move it to this zone, and replace any token that it has not used.

    `pinned` BSSIDs become its own, in place of those that it had.
    """
    if len(set(pinned)) > MAX_BSSIDS:
        raise InputError(f"an AP has at most {MAX_BSSIDS} BSSIDs")
    with ledger.writing() as db:
        db.execute(ledger.insert_if_absent(aps), {"ap": ap, "zone": zone, "owner": owner})
        known = db.execute(select(aps).where(aps.c.ap == ap)).one()
        if known.revoked:
            raise InputError(f"{ap} was revoked, and a revoked name is never used again; choose another")
        if known.owner != owner and (known.key_sha256 or known.zone != zone):
            raise InputError(
                f"{ap} already belongs to {known.owner!r} in zone {known.zone}; "
                "give that owner, or choose another name"
            )
        db.execute(update(aps).where(aps.c.ap == ap).values(owner=owner))
        if known.zone != zone:
            _move(db, ap, known.zone, zone)
        db.execute(delete(tokens).where(tokens.c.ap == ap))
        expires_at = ledger.now(db) + seconds
        db.execute(insert(tokens), {"ap": ap, "secret_sha256": _digest(secret), "expires_at": expires_at})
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
        row = db.execute(select(aps.c.owner, aps.c.zone).where(aps.c.ap == ap)).first()
    return (row.owner, row.zone) if row else None


def redeem(ledger: Ledger, db: Connection, secret: str, key_sha256: str) -> None:
    """Spend a token, making this key its AP's only one."""
    spend = delete(tokens).where(
        tokens.c.secret_sha256 == _digest(secret), tokens.c.expires_at > ledger.now(db)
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


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
