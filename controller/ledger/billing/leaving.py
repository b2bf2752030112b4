"""An owner's balance, their leaving, and the erasure of who they were."""

import math
import secrets
from dataclasses import dataclass

from sqlalchemy import Connection, delete, select, update

from controller.files import InputError
from controller.ledger.billing.lines import Line, Lines, sum_of
from controller.ledger.billing.payouts import payouts_for
from controller.ledger.billing.periods import date_of, read_payouts
from controller.ledger.records.owners import Owner
from controller.ledger.storage import schema
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import change_owner, owner_at
from controller.ledger.storage.registry import shut_out
from controller.ledger.storage.schema import DAY_SECONDS, aps, owners, payouts, periods, transfers
from controller.ledger.storage.sectors import note_change

ERASED_NAME = "(erased)"


@dataclass(frozen=True, slots=True)
class Balance:
    closed_payouts_micros: int
    """What closed periods have paid, in all."""
    brought_forward_micros: int
    earned_micros: int
    """Since the last closed period."""
    unsettled_micros: int
    due_micros: int
    """What the next period pays as things stand, in whole minor units."""


def read_balance(db: Connection, owner: str, decimals: int) -> Balance:
    last = db.execute(select(periods).order_by(periods.c.number.desc()).limit(1)).first()
    before = [payout for payout in read_payouts(db, last.number) if payout.owner == owner] if last else []
    with Lines("owner", (last.last_day + 1) * DAY_SECONDS if last else -math.inf, math.inf, owner) as lines:
        lines.gather(db)
        since = next(iter(lines), Line((owner,), 0, 0, 0, 0, 0))
    [due] = payouts_for([since], before, decimals)
    paid = db.execute(select(sum_of(payouts.c.payout_micros)).where(payouts.c.owner == owner)).scalar_one()
    return Balance(
        int(paid), due.brought_forward_micros, since.paid_micros, since.unsettled_micros, due.payout_micros
    )


def leave(ledger: Ledger, owner: Owner) -> list[str]:
    """Revoke the owner's APs, which are returned, and call off any transfer to them that is still to come."""
    with ledger.writing() as db:
        now = ledger.now(db)
        own = db.scalars(select(aps.c.ap).where(owner_at(now) == owner.id).order_by(aps.c.ap)).all()
        to_come = transfers.c.day > int(now // DAY_SECONDS)
        db.execute(delete(transfers).where(to_come, transfers.c.owner == owner.id))
        if passing := db.execute(select(transfers).where(to_come, transfers.c.ap.in_(own))).first():
            raise InputError(
                f"{passing.ap} passes to another owner on {date_of(passing.day)}, "
                "and leaving would revoke it; wait until then, or transfer it from today"
            )
        for ap in own:
            shut_out(db, ap)
        if not owner.left_at:
            change_owner(ledger, db, owner, {"left_at": now})
    return list(own)


def erase(ledger: Ledger, owner: Owner) -> str:
    """Forget the name, the contact, the household and where the APs stood. Every amount stays.

    Returns the owner's id, which is a new one if the old one was their name.
    """
    if not owner.left_at:
        raise InputError(f"{owner} has not left; run `airlease owner leave` first")
    with ledger.erasing() as db:
        now = ledger.now(db)
        note_change(ledger, db)
        own = select(aps.c.ap).where(owner_at(now) == owner.id)
        db.execute(delete(schema.ap_sites).where(schema.ap_sites.c.ap.in_(own)))
        db.execute(delete(schema.households).where(schema.households.c.owner == owner.id))
        blank = {"name": ERASED_NAME, "payment_reference": ""}
        db.execute(update(payouts).where(payouts.c.owner == owner.id).values(blank))
        record = owners.c.owner == owner.id
        is_personal = db.scalar(select(owners.c.id_is_personal).where(record))
        erased = {"email": "", "id_is_personal": False, "erased_at": owner.erased_at or now}
        db.execute(update(owners).where(record).values(blank | erased))
        return _replace_id(ledger, db, owner.id) if is_personal else owner.id


def _replace_id(ledger: Ledger, db: Connection, old: str) -> str:
    # Packing opens accounts in the names that it finds in the journal, so it must not run meanwhile.
    if not all(
        ledger.try_lock(db, f"packing {zone}") for zone in db.scalars(select(schema.zones.c.zone)).all()
    ):
        raise InputError("a controller is packing leases, so nothing was erased; run this again")
    new = f"erased-{secrets.token_hex(4)}"
    for table in schema.metadata.sorted_tables:
        if "owner" in table.c:
            db.execute(update(table).where(table.c.owner == old).values(owner=new))
    return new
