"""Which public address and source ports each guest has. Addresses are integers here. Pure.

The guest's own address decides, as in RFC 7422. So a sign-in changes no rule in the kernel, and the record of
who held which address also says who held which port.
"""

from dataclasses import dataclass
from typing import NamedTuple

from controller.gateway.addresses import BLOCK_PORTS, FIRST_PORT
from controller.gateway.settings import GuestSettings


class PortBlock(NamedTuple):
    public_address: int | None
    """None is the address of the interface by which the packet leaves."""
    ports: range


@dataclass(frozen=True, slots=True)
class NatPlan:
    """By default, that of the gateways which kept no record of their plan."""

    public_addresses: tuple[int, ...] = ()
    ports_per_guest: int = BLOCK_PORTS

    @property
    def blocks_per_address(self) -> int:
        return (65_536 - FIRST_PORT) // self.ports_per_guest

    @property
    def blocks(self) -> int:
        return self.blocks_per_address * max(1, len(self.public_addresses))

    @property
    def modulus(self) -> int:
        """Addresses this far apart have the same block. A power of two, since nftables cannot divide."""
        return 1 << (self.blocks - 1).bit_length()

    def block_of(self, address: int) -> PortBlock:
        """Successive addresses take the public addresses in turn."""
        public = self.public_addresses or (None,)
        place, turn = divmod(address % self.modulus % self.blocks, len(public))
        first = FIRST_PORT + place * self.ports_per_guest
        return PortBlock(public[turn], range(first, first + self.ports_per_guest))

    def number_of(self, public_address: int | None, port: int) -> int | None:
        """Of the block that has this port, if any has. With one public address, that may be left out."""
        place = (port - FIRST_PORT) // self.ports_per_guest
        turn = self.public_addresses.index(public_address) if public_address in self.public_addresses else 0
        number = place * max(1, len(self.public_addresses)) + turn
        return number if 0 <= place < self.blocks_per_address else None


@dataclass(frozen=True, slots=True)
class NatPeriod:
    """What was in force from `since` until the next one."""

    since: float
    plan: NatPlan | None
    """None while guests.nat is off."""
    sources: tuple[int, ...] = ()
    """The addresses from which guests may have been seen to come."""


def plan_of(guests: GuestSettings) -> NatPlan | None:
    return NatPlan(tuple(map(int, guests.public_addresses)), guests.ports_per_guest) if guests.nat else None
