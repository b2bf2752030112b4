"""The two HTTP applications: the operator's, and the small one that faces APs."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from pathlib import Path

import structlog
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from ap_agent import protocol
from controller.enrolment.registrar import Registrar
from controller.exchange.exchange import Exchange
from controller.ledger.storage.database import LedgerUnavailableError
from controller.settings.changes import Changes
from controller.web.answers import answer_routes
from controller.web.api import api_routes
from controller.web.guard import Access, BodyLimit, explain_errors
from controller.web.views import Views

log = structlog.get_logger()

MAX_BODY_BYTES = 8 * 1024 * 1024
MAX_ENROLMENT_BYTES = 16 * 1024

_PAGE = Path(__file__).parent / "page"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def operator_app(exchange: Exchange, reload: Callable[[], Changes] | None = None) -> FastAPI:
    settings = exchange.settings.http
    views = Views(exchange)
    description = (
        "Where tokens are set, send the read token with GET and the write token with all else, "
        "as `Authorization: Bearer TOKEN`."
    )
    # FastAPI's own documentation pages load their scripts from elsewhere.
    app = FastAPI(
        title="Airlease", version=version("airlease"), description=description, docs_url=None, redoc_url=None
    )
    app.include_router(api_routes(exchange, views))
    app.include_router(answer_routes(exchange, views))
    app.mount("/page", StaticFiles(directory=_PAGE))
    explain_errors(app)

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html")

    @app.post("/v1/reload")
    async def reload_settings() -> Changes:
        """Read the settings file and the certificates again, as SIGHUP does. A bad one changes nothing."""
        if reload is None:
            raise HTTPException(404, "this controller cannot reload")
        changes = reload()
        for zone in exchange.loops:
            views.forget(zone)
        return changes

    @app.get("/healthz")
    async def liveness() -> dict[str, str]:
        """The event loop answers. Needs no token."""
        return {"detail": "alive"}

    @app.get("/readyz")
    async def readiness() -> dict[str, str]:
        """The broker and the ledger work, and epochs close. A standby is ready too. Needs no token."""
        if problems := exchange.problems():
            # The causes name hosts and files, which are not for a caller without a token.
            plain = (
                dict.fromkeys(problem.partition(":")[0] for problem in problems)
                if settings.read_token
                else problems
            )
            raise HTTPException(503, "; ".join(plain))
        return {"detail": "ready"}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        text = generate_latest(exchange.metrics.registry)
        text += await asyncio.to_thread(generate_latest, await views.sectors.series())
        if settings.per_ap_metrics:
            text += await asyncio.to_thread(generate_latest, await views.per_ap_series())
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.middleware("http")
    async def add_headers(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = await answer(request)
        response.headers.update(_HEADERS)
        return response

    app.add_middleware(BodyLimit, max_bytes=MAX_BODY_BYTES)
    app.add_middleware(Access, settings=settings, open_paths=("/healthz", "/readyz"))
    return app


def enrolment_app(registrar: Registrar) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.add_middleware(BodyLimit, max_bytes=MAX_ENROLMENT_BYTES)
    explain_errors(app)
    # Strangers can reach this port. However many call, they get one thread and one ledger connection.
    one_at_a_time = asyncio.Lock()

    @app.post(protocol.CERTIFICATE_PATH)
    async def certificate(request: Request) -> Response:
        try:
            asked = protocol.decode(protocol.CertificateRequest, await request.body())
            async with one_at_a_time:
                credentials = await asyncio.to_thread(registrar.certify, asked)
        except protocol.ProtocolError as error:
            raise HTTPException(422, str(error)) from None
        except LedgerUnavailableError:
            raise HTTPException(503, "it cannot enrol just now; try again later") from None
        log.info("certificate_issued", zone=credentials.zone, ap=credentials.ap)
        return Response(protocol.encode(credentials), media_type="application/json")

    return app
