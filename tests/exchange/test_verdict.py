from dataclasses import replace

import pytest

from controller.exchange.rules.reports.verdict import Signs, judge

WELL = Signs(aps_online=30, aps_offline=3, usual_aps_online=31, customers=60, load_sources={"measured": 2})


@pytest.mark.parametrize(
    ("changes", "level", "code", "words"),
    [
        ({"aps_online": 0, "aps_offline": 0}, "down", "no-aps", "No AP is in service"),
        ({"aps_online": 0, "aps_offline": 1}, "down", "aps-lost", "1 AP has stopped"),
        ({"aps_online": 15}, "degraded", "aps-lost", "15 online, of 31"),
        (
            {"aps_online": 4, "aps_offline": 26, "usual_aps_online": 4},
            "degraded",
            "aps-lost",
            "4 online, of 30",
        ),
        ({"aps_online": 0, "is_listening": True}, "degraded", "aps-awaited", "0 of 31"),
        ({"demand_is_silent": True, "customers": 0}, "down", "demand-silent", "demand feed"),
        ({"demand_is_silent": True}, "degraded", "demand-silent", "demand feed"),
        ({"load_sources": {"measured": 1, "usual": 2}}, "degraded", "loads-late", "2 sectors"),
        ({"load_sources": {"measured": 1, "none": 1}}, "degraded", "loads-missing", "1 sector,"),
        ({"load_sources": {"none": 2}}, "down", "loads-missing", "2 sectors"),
        ({"gateway_silent_epochs": 5}, "down", "gateway-silent", "5 epochs"),
        ({"overdue_seconds": 95}, "down", "no-epochs", "95 s"),
        ({"paused": True}, "degraded", "paused", "paused"),
        ({"cap_used": 0.999}, "degraded", "cap-near", "99%"),
        ({"cap_used": 0.5, "cap_keeps_out": 7}, "degraded", "cap-reached", "7 customers"),
        ({"cap_used": 1}, "down", "cap-reached", "used up"),
    ],
)
def test_each_sign_of_trouble_is_one_cause(changes, level, code, words):
    verdict = judge({}, replace(WELL, **changes))
    [cause] = verdict.causes
    assert (verdict.level, cause.code) == (level, code) and words in cause.text


def test_a_market_just_inside_every_threshold_is_healthy():
    verdict = judge({"broker": None}, replace(WELL, aps_online=16, cap_used=0.9, gateway_silent_epochs=4))
    assert (verdict.level, verdict.causes) == ("healthy", [])


def test_the_gravest_cause_comes_first_and_a_lost_broker_explains_every_silence():
    signs = replace(WELL, aps_online=0, demand_is_silent=True, overdue_seconds=99, paused=True)
    verdict = judge({"broker-refuses": "it hangs up", "broker": "the broker is unreachable"}, signs)
    assert [cause.code for cause in verdict.causes] == ["broker", "broker-refuses", "paused"]
    assert verdict.causes[0].text == "The broker is unreachable."
