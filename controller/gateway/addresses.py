"""How the tunnel's network is shared out. Addresses are integers here. Pure."""

from collections import OrderedDict
from collections.abc import Container
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from ap_agent.protocol import DOOR_HOST, GATEWAY_HOST, ROUTER_HOST

PORT_BLOCKS, FIRST_PORT, BLOCK_PORTS = 64, 1024, 1000
"""The source ports of the gateways that kept no record of their `NatPlan`."""
_RESERVED = 16


def text(address: int) -> str:
    return str(IPv4Address(address))


def ports_of(block: int) -> range:
    return range(FIRST_PORT + block * BLOCK_PORTS, FIRST_PORT + (block + 1) * BLOCK_PORTS)


def block_of(port: int) -> int:
    return (port - FIRST_PORT) // BLOCK_PORTS


@dataclass(frozen=True, slots=True)
class Layout:
    """The first quarter is for the gateway and the APs, and the rest for guests."""

    network: IPv4Network

    @property
    def router(self) -> IPv4Address:
        return self.network[ROUTER_HOST]

    @property
    def gateway(self) -> IPv4Address:
        return self.network[GATEWAY_HOST]

    @property
    def door(self) -> IPv4Address:
        return self.network[DOOR_HOST]

    @property
    def ap_network(self) -> IPv4Network:
        return next(self.network.subnets(2))

    @property
    def aps(self) -> range:
        return range(int(self.network[_RESERVED]), int(self.ap_network[-1]))

    @property
    def guests(self) -> range:
        return range(int(self.ap_network[-1]) + 1, int(self.network[-1]))


class Pool:
    """Goes round its blocks and their addresses, so that one which is given back rests for as long as it can.

    An address is in block `address % modulus % blocks`. By default the modulus is the number of blocks.
    """

    def __init__(self, addresses: range, blocks: int = 1, modulus: int | None = None) -> None:
        self._modulus = step = modulus or blocks
        self._blocks = [addresses[(block - addresses.start) % step :: step] for block in range(blocks)]
        self._next = [0] * blocks
        self._held: list[set[int]] = [set() for _ in range(blocks)]
        self._free = OrderedDict.fromkeys(block for block in range(blocks) if self._blocks[block])
        self._usable = len(self._free)
        self.addresses: Container[int] = addresses

    def share_held(self) -> float:
        return sum(map(len, self._held)) / sum(map(len, self._blocks))

    def holders_per_block(self) -> float:
        """Above 1, some share a block."""
        return sum(map(len, self._held)) / self._usable

    def has_free_block(self) -> bool:
        return bool(self._free)

    def take(self) -> int | None:
        """From the block that has been free for longest, or else the one with the fewest holders."""
        if (block := next(iter(self._free), None)) is None:
            roomy = (n for n, held in enumerate(self._held) if len(held) < len(self._blocks[n]))
            if (block := min(roomy, key=lambda n: len(self._held[n]), default=None)) is None:
                return None
        addresses = self._blocks[block]
        while (address := addresses[self._next[block] % len(addresses)]) in self._held[block]:
            self._next[block] += 1
        self._next[block] += 1
        self.hold(address)
        return address

    def hold(self, address: int) -> None:
        self._held[block := self._block_of(address)].add(address)
        self._free.pop(block, None)

    def release(self, address: int) -> None:
        self._held[block := self._block_of(address)].discard(address)
        if self._blocks[block] and not self._held[block]:
            self._free[block] = None

    def _block_of(self, address: int) -> int:
        return address % self._modulus % len(self._blocks)
