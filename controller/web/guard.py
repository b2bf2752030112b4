"""What a request must pass before its body is parsed."""

import asyncio
import base64
import hmac
from collections.abc import Collection
from urllib.parse import urlsplit

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ap_agent.protocol import ProtocolError, check_envelope
from controller.exchange.exchange import LeaderUnreachableError
from controller.files import InputError
from controller.files.demand import first_problem
from controller.ledger.storage.credentials import DeniedError
from controller.ledger.storage.database import LedgerUnavailableError
from controller.settings.model import HttpSettings, is_loopback

BODY_SECONDS = 30


class Access:
    """Reading and writing each take their own token, as a bearer token or as a browser's password."""

    def __init__(self, app: ASGIApp, settings: HttpSettings, open_paths: Collection[str]) -> None:
        self._app, self._settings, self._open_paths = app, settings, open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["path"] in self._open_paths else self._refusal(scope)
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        writes = scope["method"] not in ("GET", "HEAD")
        needed = self._settings.write_token if writes else self._settings.read_token
        # A browser adds a saved password, or reaches loopback, on behalf of whatever page it is showing.
        if writes and "origin" in headers:
            return _error(403, "web pages may not write")
        if needed is None:
            return (
                None if _names_loopback(headers) else _error(403, "without tokens, only localhost is served")
            )
        if hmac.compare_digest(_token(headers), needed.get_secret_value().encode()):
            return None
        detail = f"needs the {'write' if writes else 'read'} token"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": 'Basic realm="Airlease"'})


class BodyLimit:
    def __init__(self, app: ASGIApp, max_bytes: int) -> None:
        self._app, self._max_bytes = app, max_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body = bytearray()
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while len(body) <= self._max_bytes:
                    message = await receive()
                    body += message.get("body", b"")
                    if not message.get("more_body"):
                        break
            check_envelope(bytes(body), self._max_bytes)
        except TimeoutError:
            return await _error(408, "the body came too slowly")(scope, receive, send)
        except ProtocolError as error:
            return await _error(413 if len(body) > self._max_bytes else 422, f"body: {error}")(
                scope, receive, send
            )
        if body and "json" not in Headers(scope=scope).get("content-type", ""):
            return await _error(415, "send JSON, with Content-Type: application/json")(scope, receive, send)
        replayed: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return replayed.pop() if replayed else await receive()

        return await self._app(scope, replay, send)


def explain_errors(app: FastAPI) -> None:
    """Every error is `{"detail": "what is wrong"}`, and quotes nothing that was sent."""

    async def explain(_: Request, error: Exception) -> JSONResponse:
        if isinstance(error, RequestValidationError):
            return _error(422, first_problem(error.errors()).removeprefix("body."))
        if isinstance(error, HTTPException):
            return _error(error.status_code, error.detail)
        return _error(
            503
            if isinstance(error, LedgerUnavailableError | LeaderUnreachableError)
            else 403
            if isinstance(error, DeniedError)
            else 422,
            str(error),
        )

    for kind in (RequestValidationError, HTTPException, InputError):
        app.add_exception_handler(kind, explain)


def _error(status: int, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail}, status)


def _names_loopback(headers: Headers) -> bool:
    try:
        return is_loopback(urlsplit(f"//{headers.get('host', 'localhost')}").hostname or "")
    except ValueError:
        return False


def _token(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return value.encode("latin-1")
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""
