"""How far one whole lease moves trust, by the AP's own word and by observation."""

from controller.ledger.records.settlement import OWN_WORD_WEIGHT
from controller.ledger.records.trust import PAST_WEIGHT

ADMITTED_WEIGHT = GOOD_LEASE_WEIGHT = OWN_WORD_WEIGHT / (PAST_WEIGHT + OWN_WORD_WEIGHT)
CONCEALED_WEIGHT = 1 / (PAST_WEIGHT + 1)
