"""How far an AP's claims are believed. Pure.

The auction makes only the price truthful. Capacity and links are kept honest here: each shortfall
cuts trust at once, and only time restores it, so an AP that is no longer chosen can still recover.
"""

from dataclasses import dataclass

from controller.ledger.settlement import Settlement

SUSPEND_BELOW = 0.5
# The owner's own traffic can take back capacity that was offered in good faith, so owning up costs less.
ADMITTED_WEIGHT = 0.1
CONCEALED_WEIGHT = 0.5


@dataclass(frozen=True, slots=True)
class Reputation:
    distrust: float = 0.0
    distrust_epoch: int = 0
    suspended_until_epoch: int = 0

    def trust(self, epoch: int, recovery_epochs: int) -> float:
        """From 0 to 1. Distrust halves every `recovery_epochs`, and the last half percent is forgiven."""
        halvings = max(0, epoch - self.distrust_epoch) / recovery_epochs
        return round(1 - self.distrust * float(0.5**halvings), 2)

    def suspended(self, epoch: int) -> bool:
        return epoch < self.suspended_until_epoch

    def after(self, settlement: Settlement, epoch: int, recovery_epochs: int) -> "Reputation":
        cut = (
            ADMITTED_WEIGHT * settlement.admitted_shortfall
            + CONCEALED_WEIGHT * settlement.concealed_shortfall
        )
        if not cut:
            return self
        trust = self.trust(epoch, recovery_epochs) * (1 - cut)
        until = epoch + recovery_epochs if trust < SUSPEND_BELOW else self.suspended_until_epoch
        return Reputation(1 - trust, epoch, until)
