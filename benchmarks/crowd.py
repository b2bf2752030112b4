"""A light stand-in for a city's agents and real phones, which would need more than a core for 10,000 APs.

It sends what they send: bids with beacon reports, welcomes, and every unsettled account in each report. A
phone joins the loudest open AP by itself, and only that AP names it. Its moves always succeed.
`benchmarks.city` prints the number and size of its messages, and of real agents'.
"""

import asyncio
import itertools
import math
import random
import time
from collections import Counter, defaultdict

from msgspec import Raw
from msgspec.json import decode, encode

from ap_agent import protocol
from controller.messaging.connection import Connection
from controller.messaging.messages import demand_parts, zone_topic
from controller.simulation.city import STEP_SECONDS
from controller.simulation.fleet import RENEW_EPOCHS
from controller.simulation.phones import SHARE_WITH_80211K

TICKS = 300
"""In an epoch."""


class Point:
    """An access point."""

    def __init__(self, home, zone):
        self.home, self.zone, radio = home, zone, home.router.describe(0)
        self.topics = {kind: protocol.topic(zone, home.ap, kind) for kind in ("bid", "report")}
        self.radio, self.rates = Raw(protocol.encode(radio)), radio.rates
        self.bids = self.reports = 0
        self.sent_at, self.bid_due, self.sent_heartbeat = {}, None, False
        self.directive, self.start = {"epoch": 0}, 0.0
        self.here, self.welcomed = set(), {}
        self.accounts, self.welcomes = [], []


class Crowd:
    def __init__(self, city, zone_of, epoch_seconds, broker):
        self.city, self._seconds, self._rng = city, epoch_seconds, random.Random(7)
        self._points = {home.ap: Point(home, zone_of(home)) for home in city.homes}
        self._point_of = {point.home.router: point for point in self._points.values()}
        self._phones, self._reporting = {}, set()
        self._meet(city.walkers)
        self._at, self._resting_until, self._told = {}, defaultdict(float), {}
        self._scheduler, self._tick = defaultdict(list), 0
        topics = [protocol.topic(zone, "+", "directive") for zone in {p.zone for p in self._points.values()}]
        self._broker = Connection(broker, topics, self._take_directive, self._connected, 1.0)
        self.silent, self.sent, self.octets = False, Counter(), Counter()
        self.on_directive = lambda point: None

    def served(self):
        return len(self._at)

    def add_customers(self, walkers):
        """From any thread."""

        def add(_):
            self._meet(walkers)
            self.city.walkers += walkers
            self._send_demand(walkers)

        self._later(1 / 30, add, None)

    def _meet(self, walkers):
        for walker in walkers:
            self._phones[walker.phone.mac] = walker.phone
            if self._rng.random() < SHARE_WITH_80211K:
                self._reporting.add(walker.phone.mac)

    async def run(self):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._broker.run())
            began = time.monotonic()
            for self._tick in itertools.count():
                due = began + self._tick * self._seconds / TICKS
                await asyncio.sleep(due - time.monotonic())
                for action, point in self._scheduler.pop(self._tick, ()):
                    action(point)
                self._live()

    def _connected(self, connected):
        if connected:
            self._send_demand(self.city.walkers)
            for point in self._points.values():
                self._bid_within(point, 0, 0.2)

    def _later(self, epochs, action, point):
        self._scheduler[tick := self._tick + 1 + int(epochs * TICKS)].append((action, point))
        return tick

    def _bid_within(self, point, least, most):
        point.bid_due = self._later(self._rng.uniform(least, most), self._regular_bid, point)

    def _live(self):
        """Each home and customer has one turn in an epoch."""
        turn, now = self._tick % TICKS, time.monotonic()
        for home in self.city.homes[turn::TICKS]:
            self.city._live_at(home)
        walkers = self.city.walkers[turn::TICKS]
        for walker in walkers:
            self.city._walk(walker, STEP_SECONDS)
            phone, at = walker.phone, self._at.get(walker.phone.mac)
            if at and at.home.router not in phone.hears:
                self._move(phone.mac, None)
                self._later(0, self._report, at)
            if phone.mac not in self._at and self._resting_until[phone.mac] < now:
                self._join(phone, now)
        due = self._tick // TICKS % RENEW_EPOCHS
        crossed = [w for w in walkers if w.goal and self._zones(w) - self._told.get(w.phone.mac, set())]
        self._send_demand([*walkers[due::RENEW_EPOCHS], *crossed])

    def _zones(self, walker):
        return {self._point_of[router].zone for router in (walker.haunt.router, *walker.phone.hears)}

    def _send_demand(self, walkers):
        by_zone = defaultdict(list)
        for walker in walkers:
            demand = self.city.demand(walker, 3 * RENEW_EPOCHS * self._seconds)
            self._told[walker.phone.mac] = zones = self._zones(walker)
            for zone in zones:
                by_zone[zone].append(demand)
        for zone, demands in by_zone.items():
            for payload in demand_parts({}, demands):
                self._broker.publish_event(zone_topic(zone, "demand"), payload)

    def _join(self, phone, now):
        for router in sorted(phone.hears, key=phone.hears.get, reverse=True):
            point = self._point_of[router]
            terms = point.directive.get("welcome")
            if terms and len(point.welcomed) < terms["guests"]:
                self._move(phone.mac, point)
                point.welcomed[phone.mac] = now
                self._later(1 / 16, self._bid, point)
                return

    def _move(self, mac, point):
        if before := self._at.pop(mac, None):
            before.here.discard(mac)
            before.welcomed.pop(mac, None)
        if point:
            self._at[mac] = point
            point.here.add(mac)

    def _take_directive(self, topic, payload, retained):
        point, directive, now = self._points[topic.split("/")[-2]], decode(payload), time.monotonic()
        self.octets[point.home.ap] += len(topic) + len(payload)
        for dismissal in directive.get("dismissals", ()):
            if dismissal["mac"] in point.here:
                self._move(dismissal["mac"], None)
                self._resting_until[dismissal["mac"]] = now + dismissal["seconds"]
        is_new, was_idle = directive["epoch"] > point.directive["epoch"], point.directive.get("idle_seconds")
        point.directive = directive
        if is_new:
            self._begin_epoch(point, directive, now)
            self.on_directive(point)
        if not (was_idle and directive.get("idle_seconds")) and (is_new or was_idle):
            self._bid_within(point, 0.1, 0.6)

    def _begin_epoch(self, point, directive, now):
        start = point.sent_at[directive["bid_sequence"]] + directive["bid_age_seconds"]
        if point.accounts and not point.accounts[-1].get("final"):
            point.accounts[-1] = self._account(point, point.accounts[-1], start) | {"final": True}
        point.start, settled = start, directive.get("settled_through", 0)
        point.accounts = [account for account in point.accounts if account["epoch"] > settled]
        point.welcomes = [account for account in point.welcomes if account["epoch"] > settled]
        heading = {"term": directive["term"], "epoch": directive["epoch"]}
        if recorded := directive.get("welcomed"):
            seconds = [round(now - point.welcomed.pop(mac, now), 3) for mac in recorded]
            usages = [{"connected_seconds": s, "down_bytes": int(s * 125_000)} for s in seconds]
            facts = {"held_seconds": sum(seconds), "capacity_mbps": 0.0, "guests": usages, "final": True}
            point.welcomes.append(heading | facts)
        guests = [guest["macs"][0] for guest in directive.get("guests", ())]
        leaving = {departure["macs"][0] for departure in directive.get("departures", ())}
        for mac in point.here - {*guests, *leaving, *point.welcomed}:
            self._move(mac, None)
        if guests:
            point.accounts.append(heading | {"capacity_mbps": directive["capacity_mbps"], "macs": guests})
        if not point.here.issuperset(guests):
            self._later(1 / 30, self._arrive, point)
        self._report(point)

    def _arrive(self, point):
        for guest in point.directive.get("guests", ()):
            if point.home.router in self._phones[mac := guest["macs"][0]].hears:
                self._move(mac, point)
        self._report(point)
        self._later(1 / 15, self._bid, point)

    def _account(self, point, running, until):
        seconds = round(max(until - point.start, 0), 3)
        usages = [
            {
                "connected": True,
                "connected_seconds": seconds,
                "down_bytes": int(self._phones[mac].demand_mbps * seconds * 125_000),
            }
            if mac in point.here
            else {}
            for mac in running["macs"]
        ]
        facts = {name: running[name] for name in ("term", "epoch", "capacity_mbps")}
        return facts | {"held_seconds": seconds, "guests": usages}

    def _report(self, point):
        now = time.monotonic()
        accounts = [a if a.get("final") else self._account(point, a, now) for a in point.accounts]
        if accounts or point.welcomes:
            point.reports += 1
            body = {"sequence": point.reports, "accounts": accounts, "welcomes": point.welcomes}
            self._send(point, "report", body)

    def _regular_bid(self, point):
        if point.bid_due == self._tick:
            epochs = point.directive.get("idle_seconds", self._seconds) / self._seconds
            # The second heartbeat comes at any time, to spread them as hours of idling would.
            is_first = epochs > 1 and not point.sent_heartbeat
            self._bid_within(point, 0.1 if is_first else 0.95 * epochs, 1.05 * epochs)
            self._bid(point)
            self._report(point)

    def _bid(self, point):
        home, now, stations = point.home, time.monotonic(), []
        for mac in point.here:
            hears = self._phones[mac].hears
            station = {"mac": mac, "radio": "radio0", "associated": True}
            station["rate_mbps"] = protocol.rate_at(point.rates, hears.get(home.router, -100))
            if mac in self._reporting:
                station["hears"] = [{"bssid": r.bssid, "signal_dbm": dbm} for r, dbm in hears.items()]
            if mac in point.welcomed:
                station["welcomed_seconds"] = round(now - point.welcomed[mac], 3)
            stations.append(station)
        point.bids += 1
        point.sent_at[point.bids] = now
        body = {
            "sequence": point.bids,
            "price_micros_per_hour": round(home.price_per_hour * protocol.MICROS),
            "capacity_mbps": math.floor(home.router.spare(now).down_mbps * 100) / 100,
            "radios": [point.radio],
            "stations": stations,
            "latitude": home.site.latitude,
            "longitude": home.site.longitude,
        }
        point.sent_heartbeat = "idle_seconds" in point.directive
        if point.sent_heartbeat:
            body |= {"capacity_mbps": 0.0, "stations": [], "heartbeat": True}
        self._send(point, "bid", body)

    def _send(self, point, kind, body):
        if self._broker.connected and not self.silent:
            topic, payload = point.topics[kind], encode({"boot_id": "5eed5eed5eed5eed"} | body)
            self.sent.update({kind: 1, f"{kind} bytes": len(payload)})
            self.octets[point.home.ap] += len(topic) + len(payload)
            self._broker.publish_event(topic, payload)
