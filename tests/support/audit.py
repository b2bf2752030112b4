"""What must hold of the ledger after any fault."""

from ap_agent.protocol import Directive, decode
from controller.ledger.billing.statements import imbalances
from controller.ledger.storage import epochs, leases


def audit(controller, listener):
    """`listener` has heard the directives. Returns the leases."""
    heard = [(topic.split("/")[-2], payload) for topic, payload in list(listener.received)]
    with controller.ledger() as ledger:
        assert imbalances(ledger) == []
        recorded = epochs.read_epochs(ledger, "north", 10**6)
        granted = {
            (r.epoch, r.ap): r for r in leases.read_leases(ledger, "north", (e.epoch for e in recorded))
        }
    terms = {summary.epoch: summary.term for summary in recorded}
    assert list(terms) == list(range(1, len(terms) + 1))
    assert list(terms.values()) == sorted(terms.values())
    assert heard
    for ap, payload in heard:
        directive = decode(Directive, payload)
        assert terms.get(directive.epoch) == directive.term, "an epoch was cleared twice, or never recorded"
        if directive.guests:
            assert granted[directive.epoch, ap].amount_micros == directive.payment_micros
    return granted
