"""Released names that the product no longer uses still do what they did."""

import dataclasses
import gc
import json
from functools import partial

import pytest

from ap_agent import protocol
from ap_agent.protocol import Account, NearbyBss, Report, Sighting, Station, Steering, Usage
from controller.legacy.collector import collector_paused
from controller.legacy.mirror import quick_reader
from controller.messaging.messages import BID, REPORT, RefusedError, parse
from tests.exchange.desk import Desk
from tests.support.examples import bid, bssid, mac, radio

STATION = Station(mac(1), "radio0", 5.5, True, "é@realm", (Sighting(bssid(2), -70.5),), 1.5)
RADIO = radio(1, nearby=(NearbyBss(bssid(2), -60, 2412),), phy_type=9, forces_moves=True)
EXTRAS = {
    "upload_mbps": 2.5,
    "currency": "EUR",
    "latitude": 1.5,
    "longitude": 2.5,
    "tunnel_key": "A" * 43 + "=",
}
ACCOUNT = Account(1, 2, 3.5, 4.5, (Usage(True, 1.5, 10, 20),), True, "paused", 1.5)
CASES = {
    "bid": (bid(1, 0.1, [STATION], radios=(RADIO,), **EXTRAS), BID),
    "report": (
        Report("boot", 1, (ACCOUNT,), (Steering(bssid(2), "forced"),), (ACCOUNT,)),
        REPORT,
    ),
}
ODD = [
    *(None, True, 0, 1, -1, 1.0, 0.5, -131, 256, 86_401, 100_001, 2**53, 2**53 + 1, 2**70, 10**400, 1e308),
    *(float("nan"), float("inf"), "", "1", "EUR", "EUR\n", "a\n", "٣", "\ud800", "é" * 253, "x" * 254),
    *(mac(1), mac(1).upper(), mac(1) + "\n", [], [1], {}, {"new": [[1]]}),
]


def spoilt(value):
    """Every way of changing, dropping, adding or repeating one part."""
    yield from ODD
    if isinstance(value, dict):
        yield value | {"new": 1}
        for key, part in value.items():
            yield {k: v for k, v in value.items() if k != key}
            yield from (value | {key: other} for other in spoilt(part))
    elif isinstance(value, list):
        yield from (value * times for times in (8, 9, 16, 17, 64, 65, 128, 129, 512, 513))
        yield from ([other] for other in spoilt(value[0]))


def plain(value):
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return tuple(map(plain, value)) if isinstance(value, tuple) else (type(value), value)


def verdict(read, payload):
    try:
        return plain(read(payload))
    except RefusedError as error:
        return error.reason, str(error)


@pytest.mark.parametrize("kind", CASES)
def test_a_quick_reader_agrees_with_pydantic(kind):
    message, adapter = CASES[kind]
    quickly = quick_reader(type(message), partial(parse, adapter), protocol.MAX_MESSAGE_BYTES)
    whole = protocol.encode(message)
    assert type(quickly(whole)) is not type(message), "it took the slow way"
    payloads = [json.dumps(document).encode() for document in spoilt(json.loads(whole))]
    payloads += [whole[:-1], whole + b"x", whole.replace(b"boot", b"\xff"), whole + b" " * 300_000, b""]
    for payload in payloads:
        assert verdict(quickly, payload) == verdict(lambda p: parse(adapter, p), payload), payload[:600]


def test_the_collector_is_left_as_it_was_found_even_after_an_error():
    with pytest.raises(KeyError), collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


def test_a_zones_books_still_leave_out_what_has_lapsed():
    desk = Desk()
    desk.bid(1, [1], at=0)
    with pytest.warns(DeprecationWarning, match="Zone.books"):
        assert [list(desk.zone.books(at, looking=True).offers) for at in (1, 999)] == [["ap1"], []]
