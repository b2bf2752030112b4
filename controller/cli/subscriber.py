import difflib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import click

from controller.cli._files import file_names, write_private
from controller.cli._gateway import gateway_config_option
from controller.cli._offline import progress, warn, working
from controller.cli._options import json_option
from controller.cli._tables import print_table
from controller.files import InputError
from controller.files.homes import one_line
from controller.files.subscribers import read_names
from controller.gateway.addresses import text
from controller.gateway.keys import Keys
from controller.gateway.profiles import PROFILES, Credential
from controller.gateway.register import GuestSession
from controller.gateway.settings import GatewaySettings, load_gateway_settings
from controller.gateway.store import ERASED, Store, Subscriber, new_subscriber
from controller.gateway.trace import CannotKnowError, check_time, holders, holders_before, nat_history, stamp

_SESSION = ("realm", "address", "ap", "mac", "from", "until")


@click.group()
def command() -> None:
    """Keep the gateway's own subscribers, and answer legal requests about any guest."""


@command.command()
@click.argument("name", required=False)
@click.option(
    "--csv",
    "names",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Add everybody in this list's column `name`. Each gets a folder in --out.",
)
@click.option("--encoding", help="Of the list, if it is not Unicode or Windows-1252.")
@click.option(
    "--out", "-o", type=click.Path(path_type=Path), required=True, help="A new folder for the profiles."
)
@gateway_config_option
@json_option
def add(
    name: str | None, out: Path, config: Path, names: Path | None, encoding: str | None, as_json: bool
) -> None:
    """Make credentials for one device, and write its profile for Android, Apple and wpa_supplicant.

    A list is added whole or not at all. Its names that are subscribers already, or were, are passed over.
    """
    if (name is None) == (names is None):
        raise click.UsageError("Give either NAME or --csv.")
    if name and name.lower().endswith(".csv"):
        raise InputError(f"{name} looks like a file; did you mean `airlease subscriber add --csv {name}`?")
    listed = read_names(names, encoding) if names else [_name(name or "")]
    with _opened(config) as (settings, store):
        known = {subscriber.name for subscriber in store.subscribers()} if names else set()
        folders = {
            n: out / file if names else out for n, file in file_names(listed).items() if n not in known
        }
        _add(settings, store, folders)
    if as_json:
        added = [{"name": new, "folder": str(folder)} for new, folder in folders.items()]
        click.echo(json.dumps({"added": added, "passed_over": [n for n in listed if n in known]}, indent=2))
        return
    if names:
        click.echo(f"Added: {len(folders)}. Known already: {len(listed) - len(folders)}.")
    if folders:
        where = f"a folder for each in {out}" if names else out
        click.echo(
            f"Wrote {', '.join(PROFILES)} to {where}. Each holds the password: install one, on one device."
        )


@command.command()
@click.argument("name")
@gateway_config_option
@json_option
def revoke(name: str, config: Path, as_json: bool) -> None:
    """Shut NAME's profile out for good. A running gateway cuts its traffic within seconds."""
    with _opened(config) as (_, store):
        store.revoke_subscriber(_name(name), time.time())
    click.echo(json.dumps({"revoked": _name(name)}) if as_json else f"{_name(name)} is revoked.")


@command.command("list")
@gateway_config_option
@json_option
def list_(config: Path, as_json: bool) -> None:
    """List subscribers, with the ids by which the controller knows them."""
    with _opened(config) as (settings, store):
        keys, realm = Keys(store), settings.passpoint.realm
        rows = [
            (s.name, keys.customer(realm, s.user_name), stamp(s.added), s.revoked and stamp(s.revoked))
            for s in store.subscribers()
        ]
    _show(("name", "customer", "added", "revoked"), rows, as_json)


@command.command()
@click.argument("name")
@gateway_config_option
@json_option
def export(name: str, config: Path, as_json: bool) -> None:
    """Print all that the gateway holds about NAME, except the password.

    NAME is a subscriber's name, a customer's id, or what `trace` calls a carrier's subscriber.
    """
    with _opened(config) as (settings, store), working("Searching"):
        own, customers = _identify(settings, store, _name(name))
        sessions, history = store.sessions_of(customers), nat_history(store, settings)
        proofs = {(session.proof.realm, session.proof.subscriber) for session in sessions}
        accounted = [s for s in store.radius_sessions() if (s.proof.realm, s.proof.subscriber) in proofs]

    def ports(session: GuestSession) -> str:
        then = (p.plan for p, until in history if p.since <= session.until and until > session.began)
        blocks = dict.fromkeys(plan.block_of(session.address) for plan in then if plan)
        return " ".join(f"{f'{text(public)}:' if public else ''}{own[0]}-{own[-1]}" for public, own in blocks)

    parts: dict[str, list[dict[str, Any]]] = {
        "profiles": [
            {"name": s.name, "user_name": s.user_name, "customer": customer}
            | {"added": stamp(s.added), "revoked": s.revoked and stamp(s.revoked)}
            for customer, s in own.items()
        ],
        "sessions": [
            {"customer": s.customer, "identity": s.proof.subscriber, "user_name": s.proof.user_name}
            | dict(zip(_SESSION, _session(s), strict=True))
            | {"ports": ports(s)}
            for s in sessions
        ],
        "accounting": [
            {"ap": s.ap, "mac": s.mac, "signed_in": stamp(s.signed_in), "usage": s.usage} for s in accounted
        ],
    }
    if as_json:
        click.echo(json.dumps(parts, indent=2))
        return
    for title, records in parts.items():
        click.echo(f"\n{title.capitalize()}: {len(records)}")
        if records:
            _show(list(records[0]), [list(record.values()) for record in records], False)


@command.command()
@click.argument("name")
@gateway_config_option
@json_option
def erase(name: str, config: Path, as_json: bool) -> None:
    """Shut NAME out, and erase them from the gateway's record, for good. NAME is as for `export`.

    Their sessions can then no longer be traced, so check first that you need not keep them.
    """
    with _opened(config) as (settings, store), working("Erasing"):
        own, customers = _identify(settings, store, _name(name))
        count = len(store.sessions_of(customers))
        store.erase([subscriber.user_name for subscriber in own.values()], customers, time.time())
    told = {"profiles": len(own), "sessions": count, "customers": customers}
    words = (
        f"Erased. Profiles: {len(own)}. Sessions: {count}. Known to the controller as: {' '.join(customers)}"
    )
    click.echo(json.dumps(told, indent=2) if as_json else words)


@command.command()
@click.option("--at", required=True, help="Such as 2026-03-01T18:30:00+01:00. With no offset it is UTC.")
@click.option("--address", help="The public address, as ADDRESS:PORT or with --port. Or the guest's own.")
@click.option("--port", type=click.IntRange(1, 65535), help="The source port, behind the gateway's NAT.")
@click.option("--within", type=click.IntRange(0, 10**9), default=60, help="Seconds either way.")
@gateway_config_option
@json_option
def trace(at: str, port: int | None, address: str | None, within: int, config: Path, as_json: bool) -> None:
    """Say who held an address or a port at some time, carriers' subscribers too.

    The exit status is 0 only if the record names one subscriber, or shows that it was nobody.
    """
    number, port = _source(address, port)
    try:
        when = datetime.fromisoformat(at.strip().upper())
        moment = when.replace(tzinfo=when.tzinfo or UTC).timestamp()
    except ValueError:
        raise InputError("--at: must be a time such as 2026-03-01T18:30:00+01:00") from None
    with _opened(config) as (settings, store), working("Searching"):
        check_time(store, moment, within, time.time())
        found = holders(store, settings, moment - within, moment + within, number, port)
        lately = found or holders_before(store, settings, moment - within, number, port)
        names = {(settings.passpoint.realm, s.user_name): s.name for s in store.subscribers()}
    named = [session for session in found if not session.customer.startswith(ERASED)]
    if named or not found:
        rows = [
            (names.get((s.proof.realm, s.proof.subscriber), s.proof.subscriber), *_session(s)) for s in named
        ]
        _show(("subscriber", *_SESSION), rows, as_json)
    if named != found:
        raise CannotKnowError("it was held then by a subscriber who has since been erased")
    if (count := len({session.customer for session in found})) > 1:
        raise CannotKnowError(
            f"each of these {count} held it; they shared a block of ports, or --within is too wide"
        )
    if lately and not found:
        ended = stamp(max(session.until for session in lately))
        warn(f"a guest held it until {ended}. If the gateway was down or a clock wrong, widen --within.")


def _add(settings: GatewaySettings, store: Store, folders: Mapping[str, Path]) -> None:
    """The files come first, so that sign-ins do not wait for them. They go again if anything fails."""
    passpoint, authority = settings.passpoint, Keys(store).authority.certificate
    new = [new_subscriber(name, time.time()) for name in folders]
    with ExitStack() as undo, progress() as shown:
        for each in shown.track(new, description="Writing profiles"):
            credential = Credential(passpoint.name, passpoint.realm, each.user_name, each.password, authority)
            folder = folders[each.name]
            try:
                folder.mkdir(0o700, parents=True, exist_ok=True)
                for file, render in PROFILES.items():
                    if (path := folder / file).exists():
                        raise InputError(f"--out: {path} exists, and may be somebody's; choose a new folder")
                    undo.callback(path.unlink, missing_ok=True)
                    write_private(path, render(credential))
            except OSError as error:
                raise InputError(f"--out: cannot write to {folder}: {error.strerror}") from None
        store.add_subscribers(new)
        undo.pop_all()


def _identify(settings: GatewaySettings, store: Store, name: str) -> tuple[dict[str, Subscriber], list[str]]:
    """Their profiles by customer id, revoked ones too, and their customer ids."""
    keys = Keys(store)
    every = {keys.customer(settings.passpoint.realm, s.user_name): s for s in store.subscribers()}
    if own := {id: s for id, s in every.items() if name in (id, s.name, s.user_name)}:
        return own, list(own)
    if not (customers := store.customers_called(name)):
        close = difflib.get_close_matches(name, [subscriber.name for subscriber in every.values()], 1)
        raise InputError(
            f"the gateway holds nothing about {name!r}" + "".join(f"; did you mean {n!r}?" for n in close)
        )
    if len(customers) > 1:
        raise InputError(f"several carriers have a subscriber {name!r}; give one of: {', '.join(customers)}")
    return {}, customers


def _source(address: str | None, port: int | None) -> tuple[int | None, int | None]:
    if address is None:
        if port is None:
            raise InputError("give --address, --port or both")
        return None, port
    host, colon, tail = address.strip().removeprefix("::ffff:").partition(":")
    try:
        number, named = int(IPv4Address(host)), int(tail) if colon else port
    except ValueError:
        raise InputError(
            "--address: must be an IPv4 address, such as 203.0.113.8 or 203.0.113.8:41873"
        ) from None
    if port and port != named:
        raise InputError("--address and --port name different ports")
    return number, named


def _session(s: GuestSession) -> tuple[object, ...]:
    until = stamp(s.until) if s.ended or s.until < time.time() else None
    return s.proof.realm, text(s.address), s.ap, s.mac, stamp(s.began), until


@contextmanager
def _opened(config: Path) -> Iterator[tuple[GatewaySettings, Store]]:
    settings = load_gateway_settings(config)
    with closing(Store(settings.state_folder)) as store:
        yield settings, store


def _name(typed: str) -> str:
    if not (name := one_line(typed, "NAME")):
        raise InputError("NAME: must not be empty")
    return name


def _show(headings: Sequence[str], rows: Sequence[Sequence[object]], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps([dict(zip(headings, row, strict=True)) for row in rows], indent=2))
    elif rows:
        print_table(
            [
                heading.upper() if len(heading) < 4 else heading.replace("_", " ").title()
                for heading in headings
            ],
            rows,
        )
    else:
        click.echo("Nobody.")
