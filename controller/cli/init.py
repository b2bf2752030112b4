import json
import os
import secrets
import shlex
from pathlib import Path

import click

from ap_agent.archive import archive
from controller.broker.files import mosquitto_files
from controller.broker.process import find_mosquitto
from controller.cli._offline import warn
from controller.cli._operator import CONFIG_NAME, open_ledger
from controller.enrolment.keystore import Keystore
from controller.enrolment.registrar import Registrar
from controller.files import InputError
from controller.settings import Settings, load_settings, parse_settings
from controller.settings.model import is_loopback

_ZONE, _AGENT, _TOKEN_HOURS = "testbed", "airlease-agent.pyz", 72
_SETTINGS = """\
# deploy/controller.toml, in Airlease's repository, explains every setting.
zones = ["{zone}"]

[broker]
port = {service_port}
ca_file = "pki/controller/service-ca.pem"
certificate_file = "pki/controller/certificate.pem"
key_file = "pki/controller/key.pem"
mosquitto_file = "mosquitto/mosquitto.conf"

[http]
port = {http_port}

[ledger]
# A year, so that an experiment's bids can be exported and replayed long after it.
keep_markets_hours = 8760

# With no [cells] section the market is always open, and each customer is worth gain_per_hour.
[market]
mechanism = "clock"
epoch_seconds = 10
gain_per_hour = 1
reserve_per_hour = 1

[welcome]
rate_per_hour = 0.05

[presence]
# Whether every station that knows the passphrase is a customer. Otherwise send `airlease demand`.
passphrase = {is_open}
demand_mbps = 1

[ssid]
name = {ssid}
security = "psk"
passphrase = {passphrase}

[enrolment]
public_host = {host}
host = "{listen_at}"
port = {enrolment_port}
broker_port = {ap_port}

[log]
format = "console"
"""


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--host", required=True, help="The name or address at which APs reach this machine.")
@click.option("--aps", type=click.IntRange(0, 250), default=0, help="Print tokens for ap1, ap2 and so on.")
@click.option("--admit-all", is_flag=True, help="Make every station that knows the passphrase a customer.")
@click.option("--ssid", default="Airlease testbed", help="The name of the WiFi that the APs set up.")
@click.option("--passphrase", help="The WiFi's passphrase. By default a random one.")
@click.option(
    "--ports",
    nargs=4,
    type=click.IntRange(1, 65535),
    default=(8470, 8471, 8883, 8884),
    help="For the page, for enrolment, and the broker's for APs and for services.",
)
def command(
    folder: Path,
    host: str,
    aps: int,
    admit_all: bool,
    ssid: str,
    passphrase: str | None,
    ports: tuple[int, int, int, int],
) -> None:
    """Write the settings, keys and broker of a new market into FOLDER, and say what to do next."""
    passphrase = "-".join(secrets.token_hex(2) for _ in range(4)) if passphrase is None else passphrase
    if len(set(ports)) < len(ports):
        raise InputError("--ports: must be four different ports")
    host = _checked(host.strip(), ssid, passphrase)
    listen_at = "::" if ":" in host else "0.0.0.0"
    if is_loopback(host):
        listen_at = "127.0.0.1" if host.lower() == "localhost" else host
        warn(f"no other machine can reach {host}, so only an AP on this one can join.")
    texts = {"host": host, "ssid": ssid, "passphrase": passphrase}
    text = _SETTINGS.format(
        zone=_ZONE,
        listen_at=listen_at,
        is_open=json.dumps(admit_all),
        **dict(zip(("http_port", "enrolment_port", "ap_port", "service_port"), ports, strict=True)),
        **{name: json.dumps(value, ensure_ascii=False) for name, value in texts.items()},
    )
    broker = mosquitto_files(listen_at if is_loopback(host) else "", ports[2], ports[3], os.geteuid() == 0)
    files = {f"mosquitto/{name}": content.encode() for name, content in broker.items()}
    files |= {_AGENT: archive(), CONFIG_NAME: text.encode()}
    for name in (CONFIG_NAME, "ledger.db", "pki/service-ca", *files):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already, and nothing has changed; name a new folder")
    _write(folder, files)
    settings = load_settings(folder / CONFIG_NAME)
    Keystore(settings.enrolment.folder).certify([host])
    try:
        find_mosquitto()
    except InputError as error:
        warn(f"{error}.")
    _say_what_is_next(folder, settings, _invite(settings, aps), passphrase)


def _checked(host: str, ssid: str, passphrase: str) -> str:
    """By the settings' own rules, before anything is written. Returns the host as they spell it."""
    wifi = {"name": ssid, "security": "psk", "passphrase": passphrase}
    try:
        settings = parse_settings({"enrolment": {"public_host": host}, "ssid": wifi}, Path())
    except InputError as error:
        flags = {"enrolment.public_host": "--host", "ssid: name": "--ssid"}
        flags |= dict.fromkeys(("ssid: passphrase", "ssid.passphrase"), "--passphrase")
        message = str(error)
        for setting, flag in flags.items():
            message = message.replace(setting, flag)
        raise InputError(message) from None
    if (host := str(settings.enrolment.public_host)) in ("0.0.0.0", "::"):
        raise InputError(f"--host: no AP can connect to {host}; give this machine's own name or address")
    return host


def _write(folder: Path, files: dict[str, bytes]) -> None:
    try:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).touch(0o600 if name == CONFIG_NAME else 0o644)  # It holds the passphrase.
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None


def _invite(settings: Settings, count: int) -> dict[str, str]:
    if not count:
        return {}
    with open_ledger(settings, create=True) as ledger:
        registrar, names = Registrar(settings.enrolment, ledger), (f"ap{n + 1}" for n in range(count))
        return {ap: registrar.invite(ap, _ZONE, ap, _TOKEN_HOURS * 3600) for ap in names}


def _say_what_is_next(folder: Path, settings: Settings, tokens: dict[str, str], passphrase: str) -> None:
    quoted, enrolment = shlex.quote(str(folder)), settings.enrolment
    lines = [
        f"Wrote the settings, the keys, the broker's files and the agent into {folder}.",
        "",
        f"1. Start the market. Its page is at {settings.http.url}/, "
        f"and APs need TCP ports {enrolment.port} and {enrolment.broker_port}.",
        f"     airlease run {quoted}",
        f"2. Copy {folder / _AGENT} to each AP, and run this there with the AP's own token.",
        f"     sudo python3 {_AGENT} join TOKEN --interface wlan0",
        f"   `airlease enrol NAME --config {quoted}` prints a token, which lasts {_TOKEN_HOURS} hours.",
        *(f"     {ap}: {token}" for ap, token in tokens.items()),
        f"3. Connect a station to {settings.ssid.name}, whose passphrase is {passphrase}",
    ]
    if not settings.presence.passphrase:
        lines += [f"   Make it a customer with `airlease demand FILE --config {quoted}`."]
    click.echo("\n".join(lines))
