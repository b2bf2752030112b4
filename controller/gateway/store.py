"""The gateway's one file: its keys, its subscribers, its tunnels, and who held which address when."""

import json
import math
import os
import secrets
import sqlite3
import string
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any, NamedTuple

from controller.files import InputError
from controller.gateway.accounting import RadiusSession
from controller.gateway.nat import NatPeriod, NatPlan
from controller.gateway.register import ApTunnel, GuestSession
from controller.gateway.signin import Proof

FORMAT = 1

_SCHEMA = f"""
create table if not exists secrets (name text primary key, value text not null);
create table if not exists subscribers (
    user_name text primary key, password text not null, name text not null,
    added real not null, revoked real);
create unique index if not exists current_names on subscribers (name) where revoked is null;
create index if not exists revocations on subscribers (revoked) where revoked is not null;
create table if not exists links (ap text primary key, key text not null, address integer not null);
create table if not exists sessions (
    serial integer primary key, customer text not null, proof text not null,
    ap text not null, mac text not null, address integer not null, ticket text not null,
    began real not null, until real not null, ended integer not null);
create index if not exists sessions_by_end on sessions (until);
pragma user_version = {FORMAT};
"""
# A gateway that does not know these tables leaves them alone, so the format's number stands.
_LATER_TABLES = """
create table if not exists radius_sessions (key text primary key, session text not null);
create table if not exists nat_periods (since real not null, plan text not null, sources text not null);
create table if not exists erasures (customer text primary key, erased real not null);
create table if not exists forgotten (one integer primary key, until real not null);
"""
ERASED = "erased-"
"""What the customer of an erased session begins with. Its address and times stay on record."""
_ERASE = f"""update sessions set customer = '{ERASED}' || serial, proof = '["", "", null, null, []]',
    ap = '', mac = '', ticket = '', ended = 1
    where serial = ? and began <= (select erased from erasures where erasures.customer = sessions.customer)"""
_ERASURE_KEPT_SECONDS = 86_400
_PRUNED_AT_ONCE = 2000


class Subscriber(NamedTuple):
    user_name: str
    password: str
    name: str
    added: float
    revoked: float | None


def new_subscriber(name: str, now: float) -> Subscriber:
    password = "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(24))
    return Subscriber(secrets.token_hex(8), password, name, now, None)


def _proof(stored: Any) -> Proof:
    realm, subscriber, user_name, cui_hex, classes_hex = stored
    return Proof(realm, subscriber, user_name, cui_hex, tuple(classes_hex))


def _stored(p: Proof) -> tuple[Any, ...]:
    return p.realm, p.subscriber, p.user_name, p.cui_hex, p.classes_hex


def _radius_json(session: RadiusSession) -> str:
    plain = {field.name: getattr(session, field.name) for field in fields(session)}
    return json.dumps(plain | {"proof": _stored(session.proof)})


def _session(row: Any) -> GuestSession:
    serial, customer, proof, ap, mac, address, ticket, began, until, ended = row
    known = _proof(json.loads(proof))
    return GuestSession(serial, customer, known, ap, mac, address, ticket, began, until, bool(ended))


def session_row(s: GuestSession) -> tuple[Any, ...]:
    proof = json.dumps(_stored(s.proof))
    return s.serial, s.customer, proof, s.ap, s.mac, s.address, s.ticket, s.began, s.until, s.ended


class Store:
    """Any thread may use it."""

    def __init__(self, folder: Path) -> None:
        self.file, self._lock = folder / "gateway.db", threading.Lock()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            os.close(os.open(self.file, os.O_CREAT | os.O_RDWR, 0o600))
        except OSError as error:
            raise InputError(
                f"state_folder: cannot use {self.file}: {error.strerror}; run this as the gateway's user"
            ) from None
        self._db = sqlite3.connect(self.file, timeout=30, check_same_thread=False)
        with self._using() as db:
            if (found := db.execute("pragma user_version").fetchone()[0]) > FORMAT:
                raise InputError(f"{self.file} is from a newer gateway (format {found})")
            db.executescript(
                "pragma journal_mode = wal; pragma synchronous = normal; pragma secure_delete = on;"
            )
            if not found:
                db.executescript(f"begin immediate; {_SCHEMA} commit;")
            db.executescript(_LATER_TABLES)

    def close(self) -> None:
        self._db.close()

    def secret(self, name: str, make: Callable[[], str]) -> str:
        """Made the first time that it is asked for."""
        if not (rows := self._rows("select value from secrets where name = ?", name)):
            with self._using(durably=True) as db:
                db.execute("insert or ignore into secrets values (?, ?)", (name, make()))
            return self.secret(name, make)
        return str(rows[0][0])

    def add_subscriber(self, name: str, now: float, deliver: Callable[[Subscriber], None]) -> Subscriber:
        """It is kept only if `deliver` succeeds. Its user name is random, since an AP may see that."""
        subscriber = new_subscriber(name, now)
        self.add_subscribers([subscriber], lambda: deliver(subscriber))
        return subscriber

    def add_subscribers(self, new: Sequence[Subscriber], deliver: Callable[[], None] = lambda: None) -> None:
        """All or none. Sign-ins wait while `deliver` runs."""
        with self._using(durably=True) as db:
            for one in new:
                if not db.execute("insert or ignore into subscribers values (?, ?, ?, ?, ?)", one).rowcount:
                    advice = "revoke it first, or choose another name"
                    raise InputError(f"{one.name!r} is already a subscriber; {advice}")
            deliver()

    def erase(self, user_names: Collection[str], customers: Collection[str], now: float) -> None:
        """Forget these subscribers, and who had these customers' sessions so far.

        A running gateway still has those that are open. It finds the erasure, and ends them.
        """
        with self._using() as db:
            db.executemany("insert or replace into erasures values (?, ?)", [(c, now) for c in customers])
        serials = [(session.serial,) for session in self.sessions_of(customers)]
        own = [(s.key,) for s in self.radius_sessions() if s.proof.subscriber in user_names]
        with self._using() as db:
            db.executemany(_ERASE, serials)
            db.executemany("delete from radius_sessions where key = ?", own)
            db.executemany("delete from subscribers where user_name = ?", [(name,) for name in user_names])
        self._rows("pragma wal_checkpoint(truncate)")

    def erasures(self) -> dict[str, float]:
        """The time of each recent one, by customer."""
        return dict(self._rows("select customer, erased from erasures"))

    def revoke_subscriber(self, name: str, now: float) -> None:
        with self._using(durably=True) as db:
            revoke = "update subscribers set revoked = ?, password = '' where name = ? and revoked is null"
            if not db.execute(revoke, (now, name)).rowcount:
                raise InputError(f"there is no current subscriber named {name!r}")

    def subscribers(self) -> list[Subscriber]:
        return [Subscriber(*row) for row in self._rows("select * from subscribers order by name, added")]

    def password(self, user_name: str) -> str | None:
        rows = self._rows(
            "select password from subscribers where user_name = ? and revoked is null", user_name
        )
        return str(rows[0][0]) if rows else None

    def revoked_since(self, time: float) -> list[str]:
        return [name for (name,) in self._rows("select user_name from subscribers where revoked >= ?", time)]

    def links(self) -> list[ApTunnel]:
        return [ApTunnel(*row) for row in self._rows("select * from links")]

    def sessions_since(self, time: float) -> list[GuestSession]:
        """But for those erased, whose address may be the one that their guest has come back to."""
        query = f"select * from sessions where until >= ? and customer not like '{ERASED}%' order by serial"
        return list(map(_session, self._rows(query, time)))

    def last_serial(self) -> int:
        return int(self._rows("select coalesce(max(serial), 0) from sessions")[0][0])

    def sessions_of(self, customers: Collection[str]) -> list[GuestSession]:
        query = "select * from sessions where customer in (select value from json_each(?)) order by serial"
        return list(map(_session, self._rows(query, json.dumps(list(customers)))))

    def customers_called(self, name: str) -> list[str]:
        """Those on record whose id this is, or whom their carrier calls so."""
        query = "select distinct customer from sessions where ? in (customer, json_extract(proof, '$[1]'))"
        return sorted(found for (found,) in self._rows(query, name) if not found.startswith(ERASED))

    def holders(
        self, start: float, end: float, address: int | None, block: int | None, plan: NatPlan | None = None
    ) -> list[GuestSession]:
        """The sessions that overlap that time, and that had this address or this block of ports."""
        plan = plan or NatPlan()
        query = (
            "select * from sessions where until >= ? and began <= ? and (address = ? or address % ? % ? = ?)"
        )
        rows = self._rows(f"{query} order by serial", start, end, address, plan.modulus, plan.blocks, block)
        return list(map(_session, rows))

    def record_start(self) -> float | None:
        first = (
            "select min(since) at from nat_periods union select (select began from sessions order by serial)"
        )
        start: float | None = self._rows(f"select min(at) from ({first})")[0][0]
        return start

    def forgotten_until(self) -> float:
        """Sessions may be missing before this time. An earlier release pruned them without a note."""
        unnoted = "select min(until) from sessions where not exists (select 1 from sessions where serial = 1)"
        [(until,)] = self._rows("select until from forgotten") or self._rows(unnoted)
        return -math.inf if until is None else float(until)

    def nat_periods(self) -> list[NatPeriod]:
        periods = []
        for since, stored, sources in self._rows("select * from nat_periods order by rowid"):
            plan = NatPlan(tuple(found[0]), found[1]) if (found := json.loads(stored)) else None
            periods.append(NatPeriod(since, plan, tuple(json.loads(sources))))
        return periods

    def note_nat(self, period: NatPeriod) -> None:
        """Unless nothing has changed."""
        terms = json.dumps(period.plan and astuple(period.plan)), json.dumps(period.sources)
        if self._rows("select plan, sources from nat_periods order by rowid desc limit 1") != [terms]:
            with self._using(durably=True) as db:
                db.execute("insert into nat_periods values (?, ?, ?)", (period.since, *terms))

    def save(self, links: Mapping[str, ApTunnel | None], session_rows: Iterable[tuple[Any, ...]]) -> None:
        with self._using() as db:
            db.executemany("delete from links where ap = ?", [(ap,) for ap in links])
            db.executemany("insert into links values (?, ?, ?)", map(astuple, filter(None, links.values())))
            rows = list(session_rows)
            db.executemany("insert or replace into sessions values (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            db.executemany(_ERASE, [row[:1] for row in rows])

    def radius_sessions(self) -> list[RadiusSession]:
        found = (json.loads(text) for (text,) in self._rows("select session from radius_sessions"))
        return [RadiusSession(**plain | {"proof": _proof(plain["proof"])}) for plain in found]

    def save_radius_sessions(self, changes: Mapping[str, RadiusSession | None]) -> None:
        """By key. None forgets one."""
        kept = [(key, _radius_json(session)) for key, session in changes.items() if session]
        with self._using() as db:
            db.executemany("delete from radius_sessions where key = ?", [(key,) for key in changes])
            db.executemany("insert into radius_sessions values (?, ?)", kept)

    def prune(self, before: float, most_rows: int, now: float) -> None:
        """Forget some sessions that are too old or too many. A little at a time holds up no sign-in."""
        old = "select serial from sessions where until < ? limit ?"
        surplus = "select serial from sessions where serial <= ? and until + 0 < ? order by serial limit ?"
        oldest_kept = self.last_serial() - most_rows
        with self._using() as db:
            for chosen, bounds in ((old, [before]), (surplus, [oldest_kept, now])):
                forget = f"delete from sessions where serial in ({chosen}) returning until"
                if ends := db.execute(forget, (*bounds, _PRUNED_AT_ONCE)).fetchall():
                    later = "on conflict (one) do update set until = max(until, excluded.until)"
                    db.execute(f"insert into forgotten values (1, ?) {later}", max(ends))
            db.execute("delete from erasures where erased < ?", (now - _ERASURE_KEPT_SECONDS,))

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._using() as db:
            return db.execute(query, values).fetchall()

    @contextmanager
    def _using(self, durably: bool = False) -> Iterator[sqlite3.Connection]:
        """A power cut may lose the last moments' sessions, but nothing that was written `durably`."""
        try:
            with self._lock:
                with self._db:
                    yield self._db
                if durably:
                    self._db.execute("pragma wal_checkpoint(full)")
        except sqlite3.Error as error:
            raise InputError(f"{self.file}: {error}") from None
