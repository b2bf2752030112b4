import httpx
import pytest

from controller.web.apps import MAX_BODY_BYTES
from tests.support.examples import mac
from tests.support.processes import airlease

pytestmark = pytest.mark.security

READ, WRITE = "token-for-reading", "token-for-writing"
CUSTOMER = {"id": "subscriber1", "macs": [mac(1)], "demand_mbps": 2}


def test_every_route_takes_its_own_token(mosquitto, controllers, monkeypatch):
    controller = controllers(mosquitto.port, http={"read_token": READ, "write_token": WRITE}).start()
    described = controller.http.get("/openapi.json").json()
    assert "demand_mbps" in described["components"]["schemas"]["Demand"]["required"]
    routes = [(method, path) for path, methods in described["paths"].items() for method in methods]
    with httpx.Client(base_url=controller.url, trust_env=False) as client:
        for method, path in [*routes, ("get", "/"), ("get", "/page/main.js"), ("get", "/openapi.json")]:
            url = path.format(zone="north", ap="ap1", customer="c")
            tokens = ("wrong", READ, WRITE)
            passed = [
                t
                for t in tokens
                if client.request(method, url, headers={"Authorization": f"Bearer {t}"}).status_code != 401
            ]
            assert passed == (
                list(tokens) if path in ("/healthz", "/readyz") else [READ if method == "get" else WRITE]
            ), path
        assert (
            client.get("/metrics").status_code
            == client.get("/", headers={"Authorization": "Basic !"}).status_code
            == 401
        )

    assert controller.cli("pause").exit_code == 0
    assert "set AIRLEASE_READ_TOKEN" in airlease("status", "--url", controller.url).output
    monkeypatch.setenv("AIRLEASE_READ_TOKEN", READ)
    assert "north, paused" in airlease("status", "--url", controller.url).output
    assert "token-for" not in controller.log.read_text()


def test_bad_requests_are_explained_and_apply_nothing(mosquitto, controllers):
    controller = controllers(mosquitto.port).start()
    as_json = {"Content-Type": "application/json"}
    for request, status, detail in [
        (
            {"json": {"customers": [CUSTOMER, CUSTOMER | {"id": "b", "macs": ["secret"]}]}},
            422,
            "customers.1.macs.0: is not a MAC",
        ),
        ({"json": {"customers": [CUSTOMER, CUSTOMER]}}, 422, "customers.1 has the same id as customers.0"),
        ({"json": {"customers": [CUSTOMER | {"demand_mbps": True}]}}, 422, "customers.0.demand_mbps"),
        ({"json": {"customer": [CUSTOMER]}}, 422, "needs customers or withdraw"),
        (
            {"content": '{"customers":[{"id":"a","identity":"a","demand_mbps":NaN}]}', "headers": as_json},
            422,
            "demand_mbps",
        ),
        (
            {
                "content": r'{"customers":[{"id":"\ud800","identity":"a","demand_mbps":1}]}',
                "headers": as_json,
            },
            422,
            "id",
        ),
        ({"content": "[" * 99_999, "headers": as_json}, 422, "nested"),
        ({"content": "{,}", "headers": as_json}, 422, "JSON"),
        ({"content": b" " * (MAX_BODY_BYTES + 1), "headers": as_json}, 413, "larger than"),
        ({"content": "id,mbps"}, 415, "send JSON"),
        ({"json": {"customers": [CUSTOMER]}, "headers": {"Origin": "http://page.example"}}, 403, "web pages"),
        ({"json": {"customers": [CUSTOMER]}, "headers": {"Host": "rebound.example"}}, 403, "only localhost"),
    ]:
        reply = controller.http.post("/v1/zones/north/demand", **request)
        assert (reply.status_code, detail in reply.json()["detail"], "secret" in reply.text) == (
            status,
            True,
            False,
        ), reply.text
    assert controller.get("/assignments")["assignments"] == []
    assert "serves north" in controller.http.get("/v1/zones/south").json()["detail"]
