"""What the operator's commands share: the settings, the ledger, and the controller's API."""

import os
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import click
import httpx

from controller.files import InputError
from controller.ledger.storage.database import Ledger
from controller.settings import Settings, load_settings, parse_settings
from controller.settings.load import environment_secret

F = TypeVar("F", bound=Callable[..., Any])

CONFIG_NAME = "controller.toml"
DEFAULT_CONFIG = Path("/etc/airlease", CONFIG_NAME)


def _file_in_folder(_context: click.Context, _option: click.Parameter, path: Path) -> Path:
    return path / CONFIG_NAME if os.path.isdir(path) else path  # noqa: PTH112 (is_dir raises if barred)


config_option = click.option(
    "--config",
    "-c",
    type=click.Path(path_type=Path, readable=False),  # Or an unreadable default would stop `run FOLDER`.
    callback=_file_in_folder,
    default=DEFAULT_CONFIG,
    envvar="AIRLEASE_CONFIG",
    show_envvar=True,
    help="The controller's settings, or the folder that `init` wrote.",
)
zone_option = click.option("--zone", help="Needed where there are several.")
url_option = click.option(
    "--url", envvar="AIRLEASE_URL", show_envvar=True, help="The controller, if not as in --config."
)


def api_options(command: F) -> F:
    return config_option(url_option(zone_option(command)))


def one_zone(zones: list[str] | tuple[str, ...], asked: str | None) -> str:
    if asked is None and len(zones) == 1:
        return zones[0]
    if asked is None or asked not in zones:
        raise InputError(f"--zone: must be one of {', '.join(zones)}")
    return asked


@contextmanager
def open_ledger(settings: Settings, create: bool = False, migrate: bool = True) -> Iterator[Ledger]:
    with Ledger(settings.ledger.url.get_secret_value()) as ledger:
        if ledger.file and not ledger.file.exists() and not create:
            raise InputError(f"ledger.url: there is no ledger at {ledger.file}")
        if migrate:
            ledger.migrate(settings.market.currency)
        yield ledger


class UnreachableError(InputError):
    """No controller answered."""


class Api:
    """A running controller, and one of its zones."""

    def __init__(self, config: Path, url: str | None, zone: str | None) -> None:
        has_config = config != DEFAULT_CONFIG or (url is None and config.exists())
        settings = load_settings(config) if has_config else parse_settings({}, Path())
        self._http = settings.http
        self._url = (url or self._http.url).rstrip("/")
        self._verify = ssl.create_default_context()
        if self._http.certificate_file and settings.broker.ca_file:
            self._verify.load_verify_locations(settings.broker.ca_file)
        self._zone, self._zones = zone, settings.zones if has_config else None

    @cached_property
    def zone(self) -> str:
        return self._zone or one_zone(self._zones or self.request("GET", "/v1/zones"), None)

    def call(self, method: str, path: str = "", body: bytes | None = None) -> Any:
        return self.request(method, f"/v1/zones/{segment(self.zone)}{path}", body)

    def request(self, method: str, path: str, body: bytes | None = None) -> Any:
        kind, token = (
            ("READ", self._http.read_token) if method == "GET" else ("WRITE", self._http.write_token)
        )
        secret = token.get_secret_value() if token else environment_secret(f"AIRLEASE_{kind}_TOKEN")
        headers = {b"Content-Type": b"application/json"}
        if secret:
            headers[b"Authorization"] = f"Bearer {secret}".encode()
        try:
            reply = httpx.request(
                method,
                self._url + path,
                content=body,
                headers=headers,
                verify=self._verify,
                timeout=60,
                trust_env=False,
            )
            answer = reply.json() if reply.content else None
        except httpx.LocalProtocolError:
            raise InputError("the token holds a character that HTTP cannot carry") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise UnreachableError(f"cannot reach the controller at {self._url}: {error}") from None
        except ValueError:
            raise InputError(f"{self._url} is not an Airlease controller") from None
        if not reply.is_success:
            hint = f"; set AIRLEASE_{kind}_TOKEN, and --zone" if reply.status_code == 401 else ""
            raise InputError(
                "the controller refused: "
                f"{answer.get('detail') if isinstance(answer, dict) else reply.status_code}{hint}"
            )
        return answer


def segment(text: str) -> str:
    """Text as one step of a URL's path, whatever it holds."""
    return quote(text, safe="").replace(".", "%2E")
