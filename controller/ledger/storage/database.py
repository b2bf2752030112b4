"""Connections to SQLite or PostgreSQL, and all that differs between the two."""

import fcntl
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import (
    URL,
    Connection,
    Engine,
    Insert,
    Select,
    Table,
    create_engine,
    event,
    make_url,
    select,
    text,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from controller.files import InputError
from controller.ledger.storage import bulk
from controller.ledger.storage.schema import facts

_MIGRATION_LOCK = 0x41_49_52_4C  # "AIRL"
# A statement that took every core of the server would hold up an epoch.
_LIMITS = text(
    "SELECT set_config('idle_in_transaction_session_timeout', :idle, true),"
    " set_config('lock_timeout', '15s', true), set_config('max_parallel_workers_per_gather', '0', true),"
    " set_config('jit', 'off', true)"
)


class LedgerUnavailableError(InputError):
    """The database is away, full or damaged. Whether the last write took effect is unknown."""


class ConflictError(InputError):
    """Somebody else got there first, and nothing was written."""


def sqlite_url(file: Path) -> str:
    return f"sqlite:///{quote(str(file.absolute()), safe=' +/')}"


class Ledger:
    def __init__(self, url: str, stall_seconds: float = 60, clock: Callable[[], float] | None = None) -> None:
        """PostgreSQL ends a transaction that idles for `stall_seconds`, so a frozen leader holds no lock."""
        self.url = make_url(url)
        self.file = Path(str(self.url.database)) if self.url.get_backend_name() == "sqlite" else None
        self.engine = _sqlite(self.url) if self.file else _postgresql(self.url)
        self._clock, self._stall_seconds = clock, stall_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.dispose()

    def migrate(self, currency: str) -> None:
        """Create the tables, or bring them up to date, in one transaction. If they are, it only reads."""
        config = Config()
        config.set_main_option(
            "script_location", str(Path(__file__).parents[1] / "migrations").replace("%", "%%")
        )
        if self.file:
            self._create_private(self.file)
        with self.reading() as db:
            revision = MigrationContext.configure(db).get_current_revision()
            if revision == ScriptDirectory.from_config(config).get_current_head():
                return _check_currency(db, currency)
        with self.writing() as db:
            if not self.file:
                db.execute(_LIMITS, {"idle": "0"})
                db.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
            config.attributes["connection"] = db
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise InputError(f"the ledger was written by a later version of Airlease ({error})") from None
            except DBAPIError as error:
                cause = str(error.orig).partition("\n")[0]
                raise LedgerUnavailableError(f"the ledger is due an upgrade, which failed: {cause}") from None
            db.execute(self.insert_if_absent(facts), {"name": "currency", "value": currency})
            return _check_currency(db, currency)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Be the only controller on a SQLite file. PostgreSQL admits many, and elects among them."""
        if not self.file:
            yield
            return
        path = Path(f"{self.file.resolve()}.lock")
        self._create_private(path)
        with path.open() as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                advice = "stop it first, or move the ledger to PostgreSQL to run a standby"
                raise InputError(f"another controller is using {self.file}; {advice}") from None
            yield

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with _plain_errors(), self.engine.execution_options(writing=True).begin() as db:
            if not self.file:
                db.execute(_LIMITS, {"idle": str(round(self._stall_seconds * 1000))})
            yield db

    @contextmanager
    def erasing(self) -> Iterator[Connection]:
        """As `writing`, but SQLite leaves nothing of what is overwritten in its file or its log."""
        with self.writing() as db:
            if self.file:
                db.execute(text("PRAGMA secure_delete = ON"))
            yield db
        if self.file:
            with _plain_errors(), self.engine.execution_options(bare=True).connect() as db:
                db.execute(text("PRAGMA wal_checkpoint(TRUNCATE)"))

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """One consistent snapshot, which holds up no writer."""
        with _plain_errors(), self.engine.connect() as db:
            if not self.file:
                db.execution_options(isolation_level="REPEATABLE READ")
                db.execute(_LIMITS, {"idle": "0"})
            yield db

    def now(self, db: Connection) -> float:
        """The database's time, so that all controllers agree on the day whatever their own clocks say."""
        if self._clock:
            return self._clock()
        sql = (
            "(julianday('now') - 2440587.5) * 86400" if self.file else "extract(epoch FROM clock_timestamp())"
        )
        return float(db.execute(text(f"SELECT {sql}")).scalar_one())

    def insert_if_absent(self, table: Table) -> Insert:
        if self.file:
            return sqlite.insert(table).on_conflict_do_nothing()
        return postgresql.insert(table).on_conflict_do_nothing()

    def insert_or_add(self, table: Table, figures: Sequence[str], rows: Select[*tuple[Any, ...]]) -> Insert:
        """`rows` has every column. Where a key is there already, the `figures` are added to its own."""
        into = (sqlite.insert(table) if self.file else postgresql.insert(table)).from_select(
            table.c.keys(), rows
        )
        sums = {name: table.c[name] + into.excluded[name] for name in figures}
        return into.on_conflict_do_update(index_elements=list(table.primary_key), set_=sums)

    def try_lock(self, db: Connection, name: str) -> bool:
        """Until this writing transaction ends, unless another has it. SQLite has only one writer anyway."""
        lock = text("SELECT pg_try_advisory_xact_lock(:key)")
        return bool(self.file or db.scalar(lock, {"key": _MIGRATION_LOCK << 32 | zlib.crc32(name.encode())}))

    def checkpoint(self) -> None:
        """Fold SQLite's log into its file now, so that the commit of an epoch does not have to."""
        if self.file:
            with _plain_errors(), self.engine.execution_options(bare=True).connect() as db:
                db.execute(text("PRAGMA wal_checkpoint(PASSIVE)"))

    def back_up(self, target: Path) -> None:
        if not self.file:
            raise InputError("the ledger is on PostgreSQL; back it up with pg_dump")
        if target.exists():
            raise InputError(f"{target} exists, and a backup replaces nothing")
        # Until it is whole and on the disk, it has another name.
        try:
            with tempfile.TemporaryDirectory(".partial", "airlease-backup-", target.parent) as folder:
                self._create_private(copy := Path(folder, "ledger").absolute())
                with _plain_errors(), self.engine.execution_options(bare=True).connect() as db:
                    db.execute(text("VACUUM INTO :target"), {"target": str(copy)})
                _sync(copy)
                copy.rename(target)
            _sync(target.parent)
        except OSError as error:
            raise InputError(f"cannot create {target}: {error.strerror}") from None

    def check_whole(self) -> None:
        """Refuse a blank database, which `migrate` would make into an empty ledger, and a damaged file."""
        with self.reading() as db:
            if MigrationContext.configure(db).get_current_revision() is None:
                raise InputError(f"ledger.url: {self.file or 'the database'} holds no ledger")
            if self.file and (found := db.scalar(text("PRAGMA quick_check(1)"))) != "ok":
                raise InputError(f"{self.file} is damaged: {found}")

    @staticmethod
    def _create_private(path: Path) -> None:
        # Closing any descriptor of an open SQLite file would drop this process's locks on it.
        if path.exists():
            return
        try:
            os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o600))
        except OSError as error:
            raise InputError(f"cannot create {path}: {error.strerror}") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def insert_all(db: Connection, table: Table, rows: Sequence[Mapping[str, object]]) -> None:
    names = list(rows[0]) if rows else []
    bulk.insert_all(db, table, names, [tuple(row[name] for name in names) for row in rows])


def _check_currency(db: Connection, currency: str) -> None:
    kept = db.scalar(select(facts.c.value).where(facts.c.name == "currency"))
    if kept != currency:
        raise InputError(f"market.currency: is {currency}, but the ledger is kept in {kept}")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Keeps only a driver error's first line: the rest may quote a customer's id."""
    try:
        yield
    except IntegrityError as error:
        raise ConflictError(str(error.orig).partition("\n")[0]) from None
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        raise LedgerUnavailableError(f"the ledger is unavailable: {cause}") from None
    except PoolTimeout:
        raise LedgerUnavailableError("the ledger is unavailable: every connection is busy") from None


def _sqlite(url: URL) -> Engine:
    # Each connection has a page cache of its own, so the last one used is used again.
    engine = create_engine(
        url, hide_parameters=True, pool_use_lifo=True, connect_args={"timeout": 15, "isolation_level": None}
    )

    @event.listens_for(engine, "connect")
    def make_durable(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA wal_autocheckpoint = 16384")  # Pages. `checkpoint` normally comes first.
        connection.execute("PRAGMA cache_size = -32768")  # In kB. What a city's settlement touches.
        connection.execute("PRAGMA journal_size_limit = 67108864")  # Or it stays as large as it ever was.

    @event.listens_for(engine, "begin")
    def begin(db: Connection) -> None:
        # A writer that began as a reader would fail at once, not wait, if another wrote in between.
        options = db.get_execution_options()
        if not options.get("bare"):
            db.exec_driver_sql("BEGIN IMMEDIATE" if options.get("writing") else "BEGIN")

    return engine


def _postgresql(url: URL) -> Engine:
    """What the URL says comes first. Nothing is kept in a session, since a pooler may share those out."""
    defaults = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 10}
    arguments = {name: value for name, value in defaults.items() if name not in url.query}
    try:
        return create_engine(
            url,
            hide_parameters=True,
            pool_pre_ping=True,
            connect_args={"prepare_threshold": None, **arguments},
        )
    except ImportError:
        raise InputError(
            "ledger.url: PostgreSQL needs Airlease installed with its [postgres] extra"
        ) from None
