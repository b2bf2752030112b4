"""Reading the settings and certificates again, while the controller runs."""

from collections.abc import Mapping
from pathlib import Path

import structlog

from controller.enrolment.expiry import expiry_dates
from controller.enrolment.keystore import Keystore
from controller.exchange.exchange import Exchange
from controller.files import InputError
from controller.messaging.connection import tls_context
from controller.settings import Settings, load_settings
from controller.settings.changes import Changes, take_changes
from controller.web.server import Server, check_key_pair

log = structlog.get_logger()


def served_key_pairs(settings: Settings) -> dict[str, tuple[Path, Path]]:
    """The certificate and key of each port that has TLS, by its section."""
    http, keystore, pairs = settings.http, Keystore(settings.enrolment.folder), {}
    if http.certificate_file and http.key_file:
        pairs["http"] = http.certificate_file, http.key_file
    if settings.enrolment.public_host:
        pairs["enrolment"] = keystore.certificate_file("controller"), keystore.key_file("controller")
    return pairs


def publish_expiry_dates(exchange: Exchange) -> None:
    """Only as the files are taken into use, since a renewed one does nothing until then."""
    for name, date in expiry_dates(exchange.settings).items():
        exchange.metrics.certificate_expiry.labels(name).set(date.timestamp())


def reload_settings(file: Path | None, exchange: Exchange, servers: Mapping[str, Server]) -> Changes:
    """All is read and checked before anything changes."""
    try:
        if file is None:
            raise InputError("this controller was not started from a settings file")
        settings, changes = take_changes(exchange.settings, load_settings(file))
        tls, pairs = tls_context(settings.broker), served_key_pairs(settings)
        for section, pair in pairs.items():
            check_key_pair(section, *pair)
    except InputError as error:
        exchange.metrics.reload_ok.set(0)
        log.error("reload_refused", cause=str(error))
        raise InputError(f"{error}; nothing was changed") from None

    for section, pair in pairs.items():
        servers[section].use_certificate(*pair)
    exchange.broker.use_tls(tls)
    exchange.reconfigure(settings)
    publish_expiry_dates(exchange)
    exchange.metrics.reload_ok.set(1)
    log.info("settings_reloaded", applied=changes.applied)
    if changes.needs_restart:
        log.warning("restart_needed", settings=changes.needs_restart)
    return changes
