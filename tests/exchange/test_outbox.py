from controller.messaging.outbox import HANG_UPS, IN_FLIGHT, Outbox


def taken(outbox, now=0):
    return list(iter(lambda: outbox.take(now), None))


def test_a_replaced_part_goes_after_the_older_parts_and_an_overtaken_one_is_not_sent_again():
    outbox = Outbox(print)
    for part in range(3):
        outbox.put("t", b"old", part)
    taken(outbox)
    outbox.put("t", b"new", 0)
    outbox.disconnect(True, 0)
    outbox.put("t", b"new", 1)
    sent = []
    while message := outbox.take(0):
        sent.append((message.key[1], message.payload))
        outbox.acknowledge(message)
    assert sent == [(2, b"old"), (0, b"new"), (1, b"new")]


def test_after_a_hang_up_only_the_lost_messages_go_one_at_a_time():
    outbox = Outbox(print)
    for _ in range(3 * IN_FLIGHT):
        outbox.put("t", b"", None)
    assert len(taken(outbox)) == IN_FLIGHT and outbox.disconnect(True, 0) is None
    for _ in range(IN_FLIGHT):
        (message,) = taken(outbox)
        outbox.acknowledge(message)
    assert len(taken(outbox)) == IN_FLIGHT


def test_a_refused_size_is_dropped_on_its_topic_alone_for_a_time_that_doubles_until_it_passes():
    dropped, large = [], b"x" * 25_000
    outbox = Outbox(dropped.append)

    def passes(topic, payload, now):
        outbox.put(topic, payload, 0)
        return [outbox.acknowledge(message) for message in taken(outbox, now)] != []

    outbox.put("t", large, 0)
    for hung_up in [False] * 5 + [True] * HANG_UPS:
        assert taken(outbox)
        outbox.disconnect(hung_up, 0)
    assert not passes("t", large, 14) and passes("t", b"small", 14) and passes("other", large, 14)
    outbox.put("t", large, 0)
    assert taken(outbox, 15) and outbox.disconnect(True, 15)
    assert not passes("t", large, 44) and outbox.refused(44) == ["t"] and len(dropped) == 2
    assert passes("t", large, 45) and outbox.refused(0) == []
