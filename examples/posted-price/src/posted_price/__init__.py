"""Offers every AP half of what one customer is worth, and fills each AP that accepts."""

from controller.auction import Award, Mechanism, fill


def run(problem, bids, time_limit_seconds):
    price = float(min(problem.rough_gains, default=0)) / 2
    seats = fill(problem, [ap for ap, bid in enumerate(bids) if bid <= price])
    return Award({ap: price for ap, _radio, _airtime in seats.values()}, seats)


MECHANISM = Mechanism(version=1, truthful=True, run=run)
