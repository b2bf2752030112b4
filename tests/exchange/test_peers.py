"""Two controllers' demand, after they were apart."""

import pytest

from controller.exchange.rules.intake import peers
from controller.exchange.rules.intake.demand import DemandBook
from controller.messaging.messages import PEER_MESSAGE, parse
from tests.support.examples import demand


def meet(books, now):
    told = [list(peers.catch_up("peer", book, now)) for book in books]
    for book, payloads in zip(books, reversed(told), strict=True):
        for payload in payloads:
            peers.take(parse(PEER_MESSAGE, payload), book, now)
    return [{c: (need.mbps, need.seconds_left(now)) for c, need in book.needs.items()} for book in books]


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        ("withdraw", None, {}),
        (5, None, {"subscriber1": (5, 280)}),
        ("withdraw", 5, {"subscriber1": (5, 290)}),
        (5, "withdraw", {}),
        (5, 7, {"subscriber1": (7, 290)}),
    ],
)
def test_the_later_word_stands_on_both(first, second, outcome):
    books = DemandBook(10), DemandBook(10)
    for book, word, at in zip(books, (first, second), (10, 20), strict=True):
        book.apply([demand(1)], (), 0)
        if word:
            book.apply(*(([], ["subscriber1"]) if word == "withdraw" else ([demand(1, word)], [])), at)
    assert meet(books, 30) == [outcome, outcome]


def test_an_older_peer_fills_gaps_but_brings_back_nothing_withdrawn():
    book = DemandBook(10)
    book.apply([], ["a"], 0)
    customers = ",".join(f'{{"id":"{name}","identity":"{name}","demand_mbps":1}}' for name in "ab")
    payload = f'{{"origin":"old","kind":"catch-up","customers":[{customers}]}}'
    peers.take(parse(PEER_MESSAGE, payload.encode()), book, 5)
    assert list(book.needs) == ["b"]


def test_withdrawals_are_remembered_for_a_day_and_within_the_limit():
    book = DemandBook(10)
    book.apply([], [str(n) for n in range(25)], 0)
    book.expire(1, {})
    assert list(book.withdrawn_at) == [str(n) for n in range(15, 25)]
    book.expire(86_400, {})
    assert not book.withdrawn_at
