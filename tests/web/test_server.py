import asyncio

import httpx
import pytest
from starlette.responses import PlainTextResponse
from structlog.testing import capture_logs

from controller.enrolment.keystore import Keystore
from controller.web import server
from controller.web.server import Server


@pytest.mark.parametrize(
    "said", [b"", b"POST /v1/certificate HTTP/1.1\r\nHo"], ids=["nothing", "half a head"]
)
def test_callers_that_fall_silent_do_not_keep_the_port_full(tmp_path, monkeypatch, said):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 8)
    monkeypatch.setattr(server, "CROWDED_REQUEST_SECONDS", 60)
    monkeypatch.setattr(server, "REQUEST_SECONDS", 60)
    (keys := Keystore(tmp_path)).certify([])
    tls = httpx.create_ssl_context(trust_env=False)
    tls.load_verify_locations(keys.certificate_file("service-ca"))
    files = keys.certificate_file("controller"), keys.key_file("controller")

    async def run():
        port = Server(PlainTextResponse("served"), "enrolment", "127.0.0.1", 0, *files)
        serving = asyncio.create_task(port.run_until_told())
        callers = [await asyncio.open_connection("127.0.0.1", port.port, ssl=tls) for _ in range(8)]
        for _, writer in callers:
            writer.write(said)
        async with asyncio.timeout(50), httpx.AsyncClient(verify=tls, trust_env=False) as http:
            assert (await http.get(url := f"https://127.0.0.1:{port.port}")).status_code == 503
            monkeypatch.setattr(server, "CROWDED_REQUEST_SECONDS", 0.1)
            await asyncio.gather(*(reader.read() for reader, _ in callers[:4]), return_exceptions=True)
            assert (await http.get(url)).text == "served"
        for _, writer in callers:
            writer.transport.abort()
        port.should_exit = True
        await serving

    with capture_logs() as lines:
        asyncio.run(run())
    assert {"http_port_full", "silent_callers_dropped"} <= {line["event"] for line in lines}
