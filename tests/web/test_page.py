"""The operations page, in Chromium. Most tests share one running market, and leave it healthy."""

import json
import re
import signal
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from ap_agent import protocol
from controller.ledger.storage import credentials
from controller.simulation.city import City, scattered_sites
from controller.simulation.fleet import Fleet
from tests.support.browser import chromium
from tests.support.examples import bid, mac
from tests.support.processes import ZONE, Background, Client, Controller
from tests.support.servers import Mosquitto
from tests.support.system import wait_for

HOSTILE = '<img src=x onerror="window.broken=1"></td>&amp;/../#\u202e'
TOKENS = {"read_token": "token-for-reading", "write_token": "token-for-writing"}
DEMAND = "airlease/v1/north/demand"
PAINTED = """() => {
  const canvas = document.getElementById("map");
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return new Uint32Array(pixels.buffer).includes(0xff757a0b);
}"""
IS_ON_TOP = """(node) => {
  const { x, y, width, height } = node.getBoundingClientRect();
  return node.contains(document.elementFromPoint(x + width / 2, y + height / 2));
}"""
ILL_FITTING = """(root) => [...root.querySelectorAll("a,button,select,input,td,dt,dd b")].filter((node) => {
  if (!node.checkVisibility()) return node.matches("td:not(:empty)") && node.parentNode.checkVisibility();
  const { width, height, right } = node.getBoundingClientRect();
  const isBroken = node.matches("dd b") && node.getClientRects().length > 1;
  return right > innerWidth || isBroken || (!node.matches("td, dt, b") && Math.min(width, height) < 44);
}).map((node) => node.outerHTML)"""


def start_fleet(controller, aps, **city):
    town = City(scattered_sites(aps, 1), 2 * aps, 1, **city)
    return Background(Fleet(town, ZONE, controller.settings.market.epoch_seconds, controller.settings.broker))


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """21 agents, and `ap99`, which has been invited and has never joined."""
    folder = tmp_path_factory.mktemp("market")
    with ExitStack() as stack:
        broker = Mosquitto(folder)
        stack.callback(broker.stop)
        sections = {"http": TOKENS, "market": {"epoch_seconds": 2}, "welcome": {"rate_per_hour": 0.05}}
        controller = Controller(folder, broker.port, zones=(ZONE, "south"), **sections).start(wait=False)
        stack.callback(controller.http.close)
        stack.callback(controller.stop, signal.SIGKILL)
        with controller.await_ready().ledger() as ledger:
            credentials.invite(ledger, "ap99", ZONE, HOSTILE, "secret", 600)
        stack.callback(start_fleet(controller, 21, phones="real").stop)
        client = Client(broker.port)
        stack.callback(client.close)
        url = controller.url.replace("//", f"//anyone:{TOKENS['read_token']}@")
        yield SimpleNamespace(controller=controller, client=client, url=f"{url}/")
        assert "Traceback" not in controller.log.read_text()


@pytest.fixture(scope="module")
def tab():
    """One for all the tests, since starting it costs more than any of them. They can move its clock on."""
    with chromium() as browser:
        page = browser.new_page(has_touch=True)
        page.clock.install()
        yield page


@pytest.fixture
def visit(tab):
    """A script error, or a request to another host, fails the test."""
    errors, hosts = [], set()
    listeners = {
        "pageerror": lambda error: errors.append(error.stack),
        "request": lambda request: hosts.add(request.url.split("/")[2].rpartition("@")[2]),
    }

    def open_page(url, width=1280):
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(url)
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.goto("about:blank")
    assert (errors, len(hosts)) == ([], 1)


def column(page, table, heading):
    return page.locator(f"{table} td[data-label='{heading}']")


def await_refresh(page):
    before = page.text_content("#epoch")
    expect(page.locator("#epoch")).not_to_have_text(before)


@pytest.mark.security
def test_it_shows_a_live_market_and_hostile_text_as_text(market, visit):
    page = visit(market.url)
    seen = {"id": "x", "macs": [mac(1)], "demand_mbps": 0.1, "sector": HOSTILE}
    market.client.publish(DEMAND, {"customers": [seen]})
    market.client.publish(protocol.topic(ZONE, "<img src=x>", "bid"), protocol.encode(bid(99, 1)))
    market.client.publish(protocol.topic(ZONE, "ap99", "bid"), HOSTILE.encode())
    expect(page.locator("#verdict-summary")).to_have_text("The market is healthy.")
    expect(page.locator("#figures")).to_contain_text("APs online21 of 22")
    expect(page.locator("#cellular")).to_contain_text("No AP in range")
    expect(page.locator("#trouble tr", has_text="ap99")).to_contain_text("A message was malformed.")
    for figure in (r"Cost per GB\d", r"customer-hour\d", r"no rival\d+%"):
        expect(page.locator("#costs")).to_contain_text(re.compile(figure))
    expect(column(page, "#money", "Paid")).to_have_text([re.compile("[1-9]")] * 4)
    expect(page.locator("#money-note")).to_contain_text("[cells]")
    wait_for(lambda: page.evaluate(PAINTED), "a leased AP on the map")

    page.fill("#search", "<IMG src")
    expect(column(page, "#aps", "Owner")).to_have_text([HOSTILE])
    expect(column(page, "#sectors", "Sector")).to_have_text([HOSTILE])
    page.click("#aps a")
    expect(page.locator("#ap-facts")).to_contain_text(HOSTILE)
    expect(page.locator("#detail-summary")).to_contain_text("has not used the enrolment token")
    expect(page.locator("#detail-faults")).to_contain_text("malformed")
    page.keyboard.press("Escape")
    page.click("#sectors a")
    expect(page.locator("#detail-name")).to_have_text(f"Sector {HOSTILE}")
    expect(page.locator("#detail-summary")).to_contain_text("awake because 1 customer is on cellular")
    market.client.publish(DEMAND, {"withdraw": ["x"]})
    expect(page.locator("#detail-summary")).to_contain_text("It can sleep: it has no customers.")
    assert (page.locator("img").count(), page.evaluate("window.broken")) == (0, None)


def test_the_address_holds_the_page_the_filters_and_the_open_ap(market, visit):
    page = visit(market.url)
    expect(page.locator("#matches")).to_have_text("1 to 20 of 22")
    page.evaluate("for (const _ of [1, 2]) document.getElementById('next').click()")
    expect(page.locator("#matches")).to_have_text("21 to 22 of 22")
    page.go_back()
    expect(page.locator("#matches")).to_have_text("1 to 20 of 22")
    page.goto(f"{market.url}#zone=north&page=7")
    expect(page.locator("#matches")).to_have_text("21 to 22 of 22")

    for choice, value in (("#state", "never-joined"), ("#version", "none")):
        page.select_option(choice, value)
        expect(column(page, "#aps", "AP")).to_have_text(["ap99"])
        page.go_back()
        expect(page.locator("#matches")).to_have_text("21 to 22 of 22")
    page.locator("#search").press_sequentially("idle")
    expect(page.locator("#aps .state:not(.idle)")).to_have_count(0)
    expect(column(page, "#aps", "Why it earns nothing").first).to_have_text(re.compile(r"\w+ \w+.*\."))
    page.locator("#aps td.name a").first.click()
    expect(page.locator("#ap-facts")).to_contain_text("Earned today")
    name = page.inner_text("#detail-name")

    page.reload()
    expect(page.locator("#detail-name")).to_have_text(name)
    expect(page.locator("#search")).to_have_value("idle")
    page.go_back()
    expect(page.locator("#detail")).to_be_hidden()
    page.go_back()
    expect(page.locator("#search")).to_have_value("")

    page.select_option("#zone", "south")
    expect(page.locator("#causes")).to_contain_text("No AP is in service.")
    expect(page.locator("#aps")).to_have_text("No AP is enrolled yet.")
    page.goto(f"{market.url}#zone=south&ap=ap01")
    expect(page.locator("#detail-summary")).to_contain_text("no such AP in this zone")
    page.goto(f"{market.url}#zone=west")
    expect(page.locator("#problem")).to_contain_text("no such zone; this controller serves north, south")


def test_an_aps_history_has_its_leases_welcomes_and_lost_bids(market, visit):
    def ap_with(kind):
        for row in market.controller.get("/aps")["aps"]:
            history = market.controller.get(f"/aps/{row['ap']}")["history"]
            if any(event["kind"] == kind and event["reason"] for event in history):
                return row
        return None

    page = visit(market.url)
    for kind, words in (("welcome", "Welcome"), ("unleased", "lost"), ("lease", "Lease")):
        row = wait_for(lambda kind=kind: ap_with(kind), f"an AP with a {kind}")
        page.goto(f"{market.url}#zone=north&ap={row['ap']}")
        line = page.locator("#detail-leases tr", has=page.locator("[data-label=What]", has_text=words)).last
        expect(line).to_contain_text(re.compile(r"\d\d:\d\d:\d\d.*[a-z]\.$"))
    bid_shown = line.locator("[data-label='Bid USD/h']").inner_text()
    assert float(bid_shown) == pytest.approx(row["price_micros_per_hour"] / 1e6, rel=0.01)
    expect(page.locator("#ap-facts")).to_contain_text(f"{bid_shown} USD/h")


def test_a_refresh_keeps_the_focus_the_selection_and_a_click_in_progress(market, visit):
    page = visit(market.url)
    link, figure = page.locator("#aps a", has_text="ap03"), column(page, "#money", "Paid").nth(1)
    expect(figure).to_have_text(re.compile("[1-9]"))
    link.focus()
    figure.evaluate("(node) => getSelection().selectAllChildren(node)")
    selected, month = figure.inner_text(), column(page, "#money", "Paid").last
    expect(month).not_to_have_text(month.inner_text())
    expect(link).to_be_focused()
    assert page.evaluate("getSelection().toString()").strip() == selected

    page.fill("#search", "ap03")  # Nothing above it then changes its height.
    expect(page.locator("#matches")).to_have_text("1")
    link.hover()
    page.mouse.down()
    await_refresh(page)
    page.mouse.up()
    expect(page.locator("#detail-name")).to_have_text("AP ap03")
    page.click("#close")
    expect(link).to_be_focused()


def test_it_fits_a_phone(market, visit):
    page = visit(market.url, width=390)
    expect(page.locator("#aps a").first).to_be_visible()
    expect(page.locator("#search")).to_be_in_viewport()
    assert page.locator("body").evaluate(ILL_FITTING) == []
    assert page.evaluate("document.documentElement.scrollWidth") == 390

    page.hover("#map")
    page.mouse.wheel(0, -2000)
    expect(page.locator("#map")).not_to_be_in_viewport()
    expect(page.locator("#map")).to_have_css("touch-action", "pan-y")

    page.locator("#aps tr:has(.leased) td.name a").first.tap()
    page.locator("#detail-faults").scroll_into_view_if_needed()
    assert page.locator("#detail").evaluate(ILL_FITTING) == []
    assert page.locator("#close").evaluate(IS_ON_TOP)


@pytest.mark.faults
def test_a_proxys_error_page_is_named_and_the_page_recovers(market, visit):
    page = visit(market.url)
    expect(page.locator("#mode")).to_have_text("live")
    page.route("**/v1/**", lambda route: route.fulfill(status=502, content_type="text/html", body="<html>"))
    expect(page.locator("#problem")).to_contain_text("a proxy in front of it, answered HTTP 502")
    page.unroute("**/v1/**")
    expect(page.locator("#problem")).to_be_hidden()


@pytest.mark.faults
def test_a_frozen_controller_is_reported_everywhere_within_15_s_and_leaves_a_gap(market, visit):
    page, controller = visit(market.url), market.controller
    expect(page.locator("#verdict")).to_have_class(re.compile("healthy"))
    expect(page.locator("#aps a").first).to_be_visible()
    controller.process.send_signal(signal.SIGSTOP)
    frozen_at = time.monotonic()
    try:
        page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 3)
        page.clock.run_for(12_000)  # The page's clock now stands at 15 s, however slow this machine is.
        expect(page.locator("#problem")).to_contain_text(re.compile(r"out of date since .*\d\d:\d\d:\d\d"))
        expect(page.locator("#verdict-summary")).to_have_text("Market health is unknown.")
        expect(page.locator("#mode")).to_be_hidden()
        page.clock.resume()
        page.locator("#map").scroll_into_view_if_needed()
        assert page.locator("#problem").evaluate(IS_ON_TOP)

        page.locator("#aps a").first.click()
        expect(page.locator("#detail-problem")).to_contain_text("out of date")
        assert page.locator("#detail-problem").evaluate(IS_ON_TOP)
        page.click("#close")
        wait_for(lambda: time.monotonic() > frozen_at + 6, "three epochs to be missed")
    finally:
        controller.process.send_signal(signal.SIGCONT)
    expect(page.locator("#problem")).to_be_hidden()
    expect(page.locator("#verdict")).to_have_class(re.compile("healthy"))
    await_refresh(page)
    expect(page.locator("#detail")).to_be_hidden()

    expect(page.locator("#spend polyline.main").nth(1)).to_be_attached()
    readout, gaps = page.locator("#spend figcaption"), page.locator("#spend .gap").all()
    max(gaps, key=lambda gap: gap.bounding_box()["width"]).hover(force=True)
    expect(readout).to_contain_text("no epoch closed")
    page.locator("#spend svg").press("Home")
    [first, *_] = controller.get("/epochs?count=240")
    expect(readout).to_contain_text(f"{datetime.fromtimestamp(first['closed_at']):%H:%M:%S} Agreed")


@pytest.mark.slow
def test_a_sectors_returns_match_the_command_and_each_loss_is_in_the_verdict(mosquitto, controllers, visit):
    cells = {"hold_seconds": 0, "heartbeat_seconds": 0.5, "load_seconds": 2, "late_seconds": 3600}
    controller = controllers(mosquitto.port, market={"gain_per_hour": 0}, cells=cells).start()
    page, fleet = visit(f"{controller.url}/"), start_fleet(controller, 6, sector="a")
    try:
        expect(page.locator("#causes")).to_contain_text("The load feed is silent for 1 sector")
        controller.http.post("/v1/zones/north/loads", json={"loads": [{"sector": "a", "load": 0.92}]})
        page.click("#sectors a")
        expect(page.locator("#detail-summary")).to_contain_text("92%, which is above the busy level of 70%")
        expect(page.locator("#sector-load figcaption")).to_contain_text("With offload 92%")
        expect(page.locator("#sector-aps")).to_contain_text("leased")
        expect(column(page, "#sector-money", "Avoided*").first).to_have_text(re.compile("[1-9]"))
        page.click("#close")
        expect(column(page, "#money", "Avoided*").first).to_have_text(re.compile("[1-9]"))
    finally:
        fleet.stop()

    expect(page.locator("#verdict-summary")).to_have_text("The market is down.")
    for cause in ("No AP is online: 6 APs have stopped bidding.", "The demand feed is silent"):
        expect(page.locator("#causes")).to_contain_text(cause)
        assert cause in controller.cli("status").output
    expect(page.locator("#cellular")).to_have_text("No customer has demand.")

    def agrees_with_the_command(period):
        shown = controller.get("/money")[period]
        first_day = datetime.fromtimestamp(shown.pop("start"), UTC).date()
        total = json.loads(controller.cli("returns", "--from", first_day, "--json").output)["total"]
        return shown.items() <= total.items()

    wait_for(lambda: all(map(agrees_with_the_command, ("day", "week", "month"))), "the last settlement")
    assert controller.get("/money")["now"]["paid_micros"] == 0
    controller.stop()
    expect(page.locator("#problem")).to_contain_text("the controller does not answer")


@pytest.mark.slow
@pytest.mark.faults
def test_the_gateway_the_cap_and_a_frozen_ledger_are_causes(mosquitto, postgres, controllers, visit):
    sections = {"ledger": {"url": postgres.new_database()}, "presence": {"gateway": True}}
    controller = controllers(mosquitto.port, market={"daily_cap": 0}, **sections).start()
    page = visit(f"{controller.url}/")
    expect(page.locator("#causes")).to_contain_text("The gateway has been silent")
    expect(page.locator("#causes")).to_contain_text("Today's spending cap is used up.")
    with postgres.frozen():
        expect(page.locator("#causes")).to_contain_text("The ledger is unavailable")
        expect(page.locator("#problem")).to_contain_text("out of date since")
    expect(page.locator("#problem")).to_be_hidden()
