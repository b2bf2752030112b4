"""Every Prometheus metric. Label values come from fixed sets, never from a message."""

import itertools
from collections.abc import Iterable
from typing import TypeVar, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from ap_agent.protocol import MICROS
from controller.exchange.rules.market.screening import Exclusion
from controller.exchange.rules.reports.diagnosis import Diagnosis, Reason
from controller.exchange.rules.service.reception import Verdict
from controller.ledger.records.contacts import FleetCounts
from controller.ledger.records.epochs import EpochSummary, Mode
from controller.ledger.records.settlement import REASONS, Settlement
from controller.messaging.messages import Fate, Refusal
from controller.settings import Settings

BYTES_PER_MEGABIT = 125_000

MESSAGE_KINDS = ("bid", "report", "demand", "observations", "peers", "gateway", "loads")
STEERING_RESULTS = ("joined", "moved", "unconfirmed", "accepted", "refused", "forced", "gone")
FAILURES = ("broker", "ledger", "clearing", "conflict")
SHORTFALLS = tuple(reason for reason in REASONS if reason != "delivered")

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 2, 3, 5, 10, 15, 30, 60)

M = TypeVar("M", Counter, Gauge, Histogram)


class Metrics:
    def __init__(self, settings: Settings, registry: CollectorRegistry | None = None) -> None:
        self.registry = registry or CollectorRegistry()
        self._zones = settings.zones
        self._series: dict[tuple[str, tuple[str, ...]], Counter] = {}

        self.broker_connected = Gauge(
            "airlease_broker_connected", "1 while subscribed", registry=self.registry
        )
        self.dropped = Counter(
            "airlease_messages_dropped", "Not sent, because the broker refuses them", registry=self.registry
        )
        self.certificate_expiry = Gauge(
            "airlease_certificate_expiry_timestamp_seconds",
            "When each certificate that the controller uses or keeps expires",
            ["certificate"],
            registry=self.registry,
        )
        self.reload_ok = Gauge(
            "airlease_settings_reload_ok", "0 if the last reload was refused", registry=self.registry
        )
        self.reload_ok.set(1)
        self.ledger_up = self._gauge("ledger_up", "1 while the ledger answers and the zone's writes succeed")
        self.leader = self._gauge("leader", "1 while this controller leads the zone")
        self.paused = self._gauge("paused", "1 while the operator has paused the zone")
        self.epoch_length = self._gauge("epoch_length_seconds", "The configured length of an epoch")
        self.aps_online = self._gauge("aps_online", "APs whose bid counted at the last close")
        self.aps_joined = self._gauge("aps_joined", "APs that have joined, and are not drained or revoked")
        self.aps_offline = self._gauge("aps_offline", "Those of them that have stopped bidding")
        self.aps_offline_for_a_day = self._gauge("aps_offline_for_a_day", "Those last heard over a day ago")
        self.aps_leased = self._gauge("aps_leased", "Winners at the last close")
        self.aps_left_out = self._gauge(
            "aps_left_out", "Bidders that could not win", reason=get_args(Exclusion)
        )
        self.customers = self._gauge("customers", "Customers with demand at the last close")
        self.customers_offloaded = self._gauge("customers_offloaded", "Customers assigned to an AP")
        self.on_cellular = self._gauge(
            "customers_on_cellular", "Customers not assigned at the last close", reason=get_args(Reason)
        )
        self.aps_unrivalled = self._gauge(
            "aps_unrivalled", "Winners with a guest that no other AP could take"
        )
        self.aps_distrusted = self._gauge("aps_distrusted", "Bidders trusted less than an honest AP is")
        self.aps_failing = self._gauge(
            "aps_failing", "APs whose leases fell short at the last settlement", reason=SHORTFALLS
        )
        self.demand = self._gauge("demand_bytes_per_second", "All customers' demand")
        self.offloaded = self._gauge("offloaded_bytes_per_second", "The demand assigned to APs")
        self.sectors_empty = self._gauge("sectors_empty", "Sectors that may sleep")
        self.cap_used = self._gauge(
            "daily_cap_used_ratio", "The share of today's cap committed; 0 with no cap"
        )

        self.gateway_heard = self._gauge(
            "gateway_heard_timestamp_seconds",
            "When the gateway last spoke, or this began to wait; 0 with none",
        )

        self.load_polls_failed = self._counter("load_poll_failures", "Polls of Prometheus that gave no loads")
        self.bids = self._counter("bids", "Bids entered in the book")
        self.bids_lost = self._counter("bids_lost", "Bids that agents numbered and the book never got")
        self.refused = self._counter(
            "messages_refused", "Messages dropped", kind=MESSAGE_KINDS, reason=get_args(Refusal)
        )
        self.epochs = self._counter("epochs", "Epochs recorded", mode=get_args(Mode))
        self.failures = self._counter(
            "epoch_failures", "Epochs that leased nothing because of a fault", cause=FAILURES
        )
        self.overruns = self._counter("epoch_overruns", "Epochs whose last directive left after the grace")
        self.restarts = self._counter(
            "auction_restarts", "Times that the auction's process froze, and was replaced"
        )
        self.fallbacks = self._counter("clearing_fallbacks", "Epochs in which the clock stood in for optimal")
        self.steering = self._counter("steering", "Results of steering stations", result=STEERING_RESULTS)
        self.committed = self._counter("committed_money", "Payments agreed, in the ledger's currency")
        self.paid = self._counter("paid_money", "Payments settled, in the ledger's currency")
        self.withheld = self._counter("withheld_money", "Payments withheld for shortfall", reason=REASONS)
        self.settled = self._counter("leases_settled", "Leases settled", reason=REASONS)
        self.carried = self._counter("carried_bytes", "Guests' traffic under settled leases and welcomes")
        self.unrivalled = self._counter(
            "unrivalled_money", "The part of committed_money for APs with no rival"
        )
        self.moves = self._counter("moves", "Customers told to change APs")
        self.offloaded_time = self._counter("offloaded_customer_seconds", "Time leased, over all customers")

        self.suspensions = self._counter("suspensions", "APs suspended because their trust fell below half")
        self.observations = self._counter("observations", "The operator's observations", fate=get_args(Fate))
        self.newcomers = self._counter("newcomers", "Stations that APs welcomed", verdict=get_args(Verdict))
        self.unplaced = self._counter("newcomers_unplaced", "Welcomed customers whom no AP then won")
        self.welcome_paid = self._counter("welcome_paid_money", "The part of paid_money that is for welcomes")

        self.clearing = self._histogram("clearing_duration_seconds", "Time in the auction alone")
        self.close = self._histogram(
            "close_duration_seconds", "From the close until the broker has every directive"
        )
        self.move = self._histogram(
            "move_duration_seconds", "From the close until the target reports the station"
        )

        for zone in self._zones:
            self.epoch_length.labels(zone).set(settings.market.epoch_seconds)
            if settings.presence.gateway:
                self.gateway_heard.labels(zone).set_to_current_time()

    def count(self, counter: str, *labels: str, by: float = 1) -> None:
        """Finding a series costs more than adding to it, so each is found once."""
        if (series := self._series.get((counter, labels))) is None:
            series = self._series[counter, labels] = getattr(self, counter).labels(*labels)
        series.inc(by)

    def time_move(self, zone: str, seconds: float) -> None:
        self.move.labels(zone).observe(seconds)

    def record_epoch(self, summary: EpochSummary, left_out: list[Exclusion], cap_used: float) -> None:
        zone = summary.zone
        self.epochs.labels(zone, summary.mode).inc()
        self.fallbacks.labels(zone).inc(summary.fell_back)
        self.committed.labels(zone).inc(summary.amount_micros / MICROS if summary.mode == "live" else 0)
        self.committed.labels(zone).inc(summary.welcome_micros / MICROS)
        self.moves.labels(zone).inc(summary.moves)
        if summary.mode == "live":
            self.offloaded_time.labels(zone).inc(summary.offloaded * summary.seconds)
        self.clearing.labels(zone).observe(summary.clearing_seconds)
        for reason in get_args(Exclusion):
            self.aps_left_out.labels(zone, reason).set(left_out.count(reason))
        for gauge, value in {
            self.paused: summary.mode == "paused",
            self.aps_online: summary.bids,
            self.aps_leased: summary.winners,
            self.customers: summary.customers,
            self.customers_offloaded: summary.offloaded,
            self.demand: summary.demand_mbps * BYTES_PER_MEGABIT,
            self.offloaded: summary.offloaded_mbps * BYTES_PER_MEGABIT,
            self.sectors_empty: summary.empty_sectors,
            self.cap_used: cap_used,
        }.items():
            gauge.labels(zone).set(value)

    def record_diagnosis(self, summary: EpochSummary, diagnosis: Diagnosis) -> None:
        zone = summary.zone
        for reason, count in diagnosis.on_cellular.items():
            self.on_cellular.labels(zone, reason).set(count)
        self.aps_unrivalled.labels(zone).set(diagnosis.unrivalled_aps)
        self.aps_distrusted.labels(zone).set(diagnosis.distrusted_aps)
        if summary.mode == "live":
            self.unrivalled.labels(zone).inc(diagnosis.unrivalled_micros / MICROS)

    def record_fleet(self, zone: str, counts: FleetCounts) -> None:
        self.aps_joined.labels(zone).set(counts.joined)
        self.aps_offline.labels(zone).set(counts.offline)
        self.aps_offline_for_a_day.labels(zone).set(counts.offline_for_a_day)

    def record_failing(self, zone: str, settled: Iterable[Settlement]) -> None:
        found = {(s.ap, s.reason.partition(":")[0]) for s in settled if not s.welcome}
        reasons = [reason for _, reason in found]
        for reason in SHORTFALLS:
            self.aps_failing.labels(zone, reason).set(reasons.count(reason))

    def record_settlement(self, zone: str, settlement: Settlement) -> None:
        reason = settlement.reason.partition(":")[0]
        if settlement.suspends_at_trust is not None:
            self.count("suspensions", zone)
        if settlement.welcome:
            self.count("welcome_paid", zone, by=settlement.paid_micros / MICROS)
        else:
            self.count("settled", zone, reason)
        self.count("paid", zone, by=settlement.paid_micros / MICROS)
        self.count("carried", zone, by=settlement.carried_bytes)
        self.count("withheld", zone, reason, by=settlement.withheld_micros / MICROS)

    def clear_last_close(self, zone: str) -> None:
        """So that a sum over controllers does not count a leader's old figures beside its successor's."""
        for reason in get_args(Exclusion):
            self.aps_left_out.labels(zone, reason).set(0)
        for reason in get_args(Reason):
            self.on_cellular.labels(zone, reason).set(0)
        self.record_failing(zone, ())
        counts = (
            self.aps_unrivalled,
            self.aps_distrusted,
            self.aps_online,
            self.aps_leased,
            self.customers,
            self.customers_offloaded,
            self.sectors_empty,
        )
        for gauge in (*counts, self.demand, self.offloaded, self.paused, self.cap_used):
            gauge.labels(zone).set(0)

    def _gauge(self, name: str, text: str, **labels: tuple[str, ...]) -> Gauge:
        return self._start(Gauge(f"airlease_{name}", text, ["zone", *labels], registry=self.registry), labels)

    def _counter(self, name: str, text: str, **labels: tuple[str, ...]) -> Counter:
        return self._start(
            Counter(f"airlease_{name}", text, ["zone", *labels], registry=self.registry), labels
        )

    def _histogram(self, name: str, text: str) -> Histogram:
        return self._start(
            Histogram(f"airlease_{name}", text, ["zone"], registry=self.registry, buckets=_SECONDS), {}
        )

    def _start(self, metric: M, labels: dict[str, tuple[str, ...]]) -> M:
        """Every series exists from the start, or `increase()` would miss its first event."""
        for values in itertools.product(self._zones, *labels.values()):
            metric.labels(*values)
        return metric
