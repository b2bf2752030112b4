"""How far an AP's claims are believed. Pure.

The auction makes only the price truthful. Capacity and links are kept honest here: each shortfall cuts
trust at once. Good leases restore it, and so does time, so that an AP which no longer wins can recover.
"""

from dataclasses import dataclass

from controller.ledger.settlement import Settlement

SUSPEND_BELOW = 0.5
# The owner's own traffic can take back capacity that was offered in good faith, so owning up costs less.
ADMITTED_WEIGHT = 0.1
CONCEALED_WEIGHT = 0.5
GOOD_LEASE_WEIGHT = 0.02
FORGIVEN = 0.005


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
        distrust, until = self._distrust_at(epoch, recovery_epochs), self.suspended_until_epoch
        cut = (
            ADMITTED_WEIGHT * settlement.admitted_shortfall
            + CONCEALED_WEIGHT * settlement.concealed_shortfall
        )
        if cut:
            distrust += (1 - distrust) * cut
            if 1 - distrust < SUSPEND_BELOW:
                until = epoch + recovery_epochs
        elif settlement.reason == "delivered":
            distrust = 0.0 if distrust < FORGIVEN else distrust * (1 - GOOD_LEASE_WEIGHT)
        return Reputation(distrust, epoch, until)

    def _distrust_at(self, epoch: int, recovery_epochs: int) -> float:
        return self.distrust * float(0.5 ** (max(0, epoch - self.distrust_epoch) / recovery_epochs))
