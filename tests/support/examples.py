"""Small, valid examples of what the controller handles."""

from pathlib import Path

from ap_agent.protocol import Bid, Radio, RateStep, Station
from controller.files.demand import Demand
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.records.settlement import Evidence, Lease, Seat
from controller.ledger.storage import epochs, leases, registry, terms
from controller.settings import parse_settings


def mac(n):
    return f"02:aa:bb:cc:{n >> 8:02x}:{n & 255:02x}"


def bssid(n):
    return f"06:00:00:00:{n >> 8:02x}:{n & 255:02x}"


def demand(n, mbps=2.0, **fields):
    return Demand(f"subscriber{n}", mbps, **{"macs": (mac(n),), **fields})


def radio(n, **fields):
    rates = (RateStep(-80, 6), RateStep(-60, 50))
    return Radio(
        "radio0",
        bssid(n),
        **{
            "frequency_mhz": 2412,
            "channel": 1,
            "op_class": 81,
            "free_airtime": 1.0,
            "rates": rates,
            **fields,
        },
    )


def bid(n, price, hears=(), sequence=1, capacity_mbps=10.0, **fields):
    stations = tuple(Station(mac(s), "radio0", 50.0) if isinstance(s, int) else s for s in hears)
    return Bid(
        **{
            "boot_id": "boot",
            "sequence": sequence,
            "price_micros_per_hour": round(price * 1e6),
            "capacity_mbps": capacity_mbps,
            "radios": (radio(n),),
            "stations": stations,
            **fields,
        }
    )


def settings(sections=None, **market):
    return parse_settings(
        {"market": {"gain_per_hour": 10, **market}, "enrolment": {"required": False}, **(sections or {})},
        Path(),
    )


def lease(epoch=1, ap="ap1", amount=1000, customers=("subscriber1",), term=1):
    return Lease(
        term, epoch, ap, 30, amount // 2, amount, tuple(Seat(c, "radio0", bssid(1), 2.0) for c in customers)
    )


def delivered(**changes):
    return Evidence(
        **{"acknowledged": True, "final": True, "held_seconds": 30, "capacity_mbps": 10, **changes}
    )


def lead(ledger, zone="north"):
    return terms.take_over(ledger, zone, terms.read_pulse(ledger, zone), "a controller")


def commit(ledger, epoch, granted, zone="north", term=1, cap=None, archive=b"archive"):
    if granted:
        registry.claim(ledger, zone, {item.ap: [] for item in granted})
    amount, welcomed = (sum(g.amount_micros for g in granted if g.welcome == kind) for kind in (False, True))
    summary = EpochSummary(
        zone, epoch, term, 30, "live", "clock", 1, False, 1, 1, 1, 1, 0, 0, 2, 2, amount, 0.1, 0, 0, welcomed
    )
    epochs.commit_epoch(ledger, summary, archive, granted, 15, cap)


def pay(ledger, settlements):
    for welcome in (False, True):
        due = [settlement for settlement in settlements if settlement.welcome == welcome]
        leases.record_delivery(ledger, "north", 1, {}, due, 240, welcome)
