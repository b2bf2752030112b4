"""Small, valid examples of what the gateway handles."""

import base64
from ipaddress import IPv4Network

from controller.gateway.addresses import Layout
from controller.gateway.kernel import KernelError
from controller.gateway.register import Register
from controller.gateway.signin import Proof
from controller.messaging.tunnels import Peer
from tests.support.examples import mac

LAYOUT = Layout(IPv4Network("100.120.0.0/22"))
REALM = "wifi.example.net"
SETTINGS = f"""state_folder = "state"

[tunnel]
public_host = "gateway.example.net"

[guests]
dns = ["192.0.2.53"]

[passpoint]
realm = "{REALM}"
"""


def key(n):
    return base64.b64encode(bytes([n]) * 32).decode()


class Kernel:
    def __init__(self):
        self.routes, self.broken, self.runs = {}, False, 0

    def build(self, routes):
        self.route(routes, list(self.routes))

    def route(self, routes, dropped_keys):
        if self.broken:
            raise KernelError("wg: no such device")
        self.routes = {k: own for k, own in self.routes.items() if k not in dropped_keys} | routes
        self.runs += 1

    def guests(self, n):
        return self.routes[key(n)][1:]


def customer(n):
    return f"gateway-{n:024x}"


def register(aps=2):
    made = Register(LAYOUT, (), (), 0, 0)
    for n in range(1, aps + 1):
        made.enter(Peer(f"ap{n}", key(n)), 0)
    made.take_changes()
    return made


def sign_in(register, n, ap, now=0, seconds=660, station=None):
    return register.sign_in(
        ap, customer(n), Proof(REALM, f"user{n}"), mac(station or n), "", now, now + seconds
    )
