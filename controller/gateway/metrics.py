"""The gateway's Prometheus metrics. None is about one guest or one AP."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

from controller.gateway.aaa import RESULTS


class GatewayMetrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.door_open = self._gauge("door_open", "1 while guests can sign in")
        self.radius_up = self._gauge("radius_up", "1 while FreeRADIUS answers")
        self.broker_connected = self._gauge("broker_connected", "1 while subscribed")
        self.peers = self._gauge("peers", "APs that have a tunnel")
        self.peers_linked = self._gauge("peers_linked", "APs heard through their tunnels at the last count")
        self.guests = self._gauge("guests", "Guests who are signed in")
        self.stops_due = self._gauge("stops_due", "The gateway's own Stops that no carrier has acknowledged")
        self.pool_used = self._gauge("addresses_used_ratio", "The share of addresses that are held", "pool")
        self.ports_used = self._gauge(
            "port_blocks_used_ratio", "Guests for each block of source ports. Above 1, some share one"
        )
        self.count_seconds = self._gauge("count_duration_seconds", "How long the counters last took to read")
        self.expiry = self._gauge(
            "certificate_expiry_timestamp_seconds", "When the certificate that phones check expires"
        )
        self.sign_ins = self._counter("sign_ins", "Authentications that ended", "result", RESULTS)
        self.carried = self._counter("carried_bytes", "Guests' traffic", "direction", ("down", "up"))

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"airlease_gateway_{name}", text, labels, registry=self.registry)

    def _counter(self, name: str, text: str, label: str, values: tuple[str, ...]) -> Counter:
        counter = Counter(f"airlease_gateway_{name}", text, [label], registry=self.registry)
        for value in values:
            counter.labels(value)
        return counter
