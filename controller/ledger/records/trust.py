"""How far an AP's claims are believed. Pure.

The auction makes only the price truthful. Capacity and links are kept honest here. Trust estimates the
share of its claims that an AP delivers: each settlement moves it toward what was delivered, by as much as
the evidence weighs. With no leases it drifts back to 1, so that an AP which no longer wins can recover.
"""

from dataclasses import dataclass

from controller.ledger.records.settlement import Settlement

SUSPEND_BELOW = 0.5
PAST_WEIGHT = 10.0
"""The estimate so far counts as this many leases whose every guest was observed."""
FORGIVEN = 0.005
ORDINARY = 0.97
"""Trust from here up is what noise leaves of an honest AP's."""


def pay_share(trust: float, penalty: float) -> float:
    """What distrust leaves of a payment.

    A penalty of 1 pays in proportion. An AP can then overstate for free: it wins more, and loses only
    the little that it fails to deliver.
    """
    return max(0.01, round(trust - (penalty - 1) * max(0.0, ORDINARY - trust), 4))


@dataclass(frozen=True, slots=True)
class Reputation:
    distrust: float = 0.0
    distrust_epoch: int = 0
    suspended_until_epoch: int = 0

    def trust(self, epoch: int, recovery_epochs: int) -> float:
        """From 0 to 1, in whole percent, so that a recovering AP does not change the market each epoch."""
        return round(1 - self._distrust_at(epoch, recovery_epochs), 2)

    def suspended(self, epoch: int) -> bool:
        return epoch < self.suspended_until_epoch

    def after(self, settlement: Settlement, epoch: int, recovery_epochs: int) -> "Reputation":
        before = self._distrust_at(epoch - 1, recovery_epochs)  # This lease was no idle time.
        weight, until = settlement.weight, self.suspended_until_epoch
        distrust = (PAST_WEIGHT * before + weight * settlement.shortfall) / (PAST_WEIGHT + weight)
        if distrust <= before and distrust < FORGIVEN:
            distrust = 0.0
        if distrust > before and 1 - distrust < SUSPEND_BELOW and not self.suspended(epoch):
            until = epoch + recovery_epochs
        return Reputation(distrust, epoch, until)

    def _distrust_at(self, epoch: int, recovery_epochs: int) -> float:
        return self.distrust * float(0.5 ** (max(0, epoch - self.distrust_epoch) / recovery_epochs))
