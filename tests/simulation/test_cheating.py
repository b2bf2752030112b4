import pytest

from controller.simulation.cheating import STRATEGIES, earnings_micros


@pytest.mark.slow
@pytest.mark.security
@pytest.mark.timeout(600)
def test_each_cheat_earns_less_than_honesty():
    earned = {
        name: sum(earnings_micros(name, 1.0, 32, 80, seed) for seed in (1, 2, 3)) for name in STRATEGIES
    }
    assert max(earned, key=earned.get) == "honest", earned
    assert len(set(earned.values())) == len(STRATEGIES)
