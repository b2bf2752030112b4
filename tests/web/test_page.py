"""The operations page, in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from ap_agent import protocol
from controller.ledger.storage import credentials
from tests.support.examples import bid, mac
from tests.support.system import wait_for

HOSTILE = '<img src=x onerror="window.broken=1"></td>&amp;\u202e'
TOKENS = {"read_token": "token-for-reading", "write_token": "token-for-writing"}
PAINTED = """() => {
  const canvas = document.getElementById("map");
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return new Uint32Array(pixels.buffer).includes(0xff757a0b);
}"""


@pytest.mark.security
def test_the_page_shows_a_live_market_and_hostile_text_as_text(mosquitto, controllers, fleets, clients, page):
    controller = controllers(mosquitto.port, http=TOKENS, market={"epoch_seconds": 1}).start()
    with controller.ledger() as ledger:
        credentials.invite(ledger, "ap07", "north", HOSTILE, "secret", 60)
    errors, addresses = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: addresses.append(request.url))
    page.goto(controller.url.replace("//", f"//anyone:{TOKENS['read_token']}@"))
    expect(page.locator("#aps")).to_contain_text("never-joined")

    fleets(controller, aps=60)
    client = clients(mosquitto.port)
    seen = {"id": "x", "macs": [mac(1)], "demand_mbps": 0.1, "sector": HOSTILE}
    seen["scan"] = [{"bssid": f"06:00:00:00:00:{n:02x}", "signal_dbm": -40} for n in range(1, 9)]
    client.publish("airlease/v1/north/demand", {"customers": [seen]})
    client.publish(
        protocol.topic("north", "<img src=x onerror=alert(1)>", "bid"), protocol.encode(bid(99, 1))
    )
    client.publish(protocol.topic("north", "ap07", "bid"), HOSTILE.encode())
    expect(page.locator("#figures")).to_contain_text("of 60 online")
    expect(page.locator("#sectors")).to_contain_text(HOSTILE)
    page.fill("#sector-search", "<IMG src")
    expect(page.locator("#sectors tbody td:nth-child(1)")).to_have_text([HOSTILE])
    page.fill("#sector-search", "no such sector")
    expect(page.locator("#sectors")).to_have_text("No sector matches.")
    client.publish(
        "airlease/v1/north/demand", {"customers": [{"id": "far", "macs": [mac(2)], "demand_mbps": 1}]}
    )
    expect(page.locator("#cellular")).to_contain_text("No AP in range")
    expect(page.locator("#trouble tr", has_text="ap07")).to_contain_text("messages refused: malformed")
    for figure in (r"Cost per GB\d", r"customer-hour\d", r"no rival\d+%"):
        expect(page.locator("#figures")).to_contain_text(re.compile(figure))
    expect(page.locator("svg .main")).to_have_count(2)
    wait_for(lambda: page.evaluate(PAINTED), "a leased AP on the map")

    expect(page.locator("#matches")).to_have_text("1 to 50 of 60")
    page.click("#next")
    expect(page.locator("#matches")).to_have_text("51 to 60 of 60")
    page.fill("#search", "<IMG src")
    expect(page.locator("#aps tbody td:nth-child(2)")).to_have_text([HOSTILE])
    page.click("#aps button")
    expect(page.locator("#detail-summary")).to_contain_text(HOSTILE)
    expect(page.locator("#detail-faults")).to_contain_text("malformed")
    page.keyboard.press("Escape")
    page.fill("#search", "leased")
    expect(page.locator("#aps tbody td:nth-child(3)").first).to_have_text("leased")
    page.locator("#aps tr:has(td.leased) button").first.click()
    expect(page.locator("#detail-leases")).to_contain_text("delivered")

    assert (page.locator("img").count(), page.evaluate("window.broken"), errors) == (0, None, [])
    assert all(controller.url.removeprefix("http://") in address for address in addresses)
    controller.stop()
    expect(page.locator("#problem")).to_contain_text("the controller does not answer")
