"""What a reload takes from a changed file."""

from pathlib import Path

import pytest

from controller.files import InputError
from controller.settings import parse_settings
from controller.settings.changes import RELOADABLE, take_changes
from tests.support.system import ROOT


def take(running, read):
    return take_changes(parse_settings(running, Path()), parse_settings(read, Path()))


def test_prices_are_taken_and_the_rest_is_named_and_kept():
    changed = {
        "zones": ["south"],
        "market": {"daily_cap": 5, "epoch_seconds": 10},
        "cells": {"cost_per_gb": [[0, 1]], "load_seconds": 60},
        "welcome": {"per_ap_per_hour": 3},
        "broker": {"password": "secret"},
    }
    settings, changes = take({"cells": {}}, changed)
    assert changes.applied == ["market.daily_cap", "welcome.per_ap_per_hour", "cells.cost_per_gb"]
    assert changes.needs_restart == ["zones", "broker.password", "market.epoch_seconds", "cells.load_seconds"]
    assert settings == parse_settings(
        {"market": {"daily_cap": 5}, "cells": {"cost_per_gb": [[0, 1]]}, "welcome": {"per_ap_per_hour": 3}},
        Path(),
    )


@pytest.mark.parametrize(("running", "read"), [({}, {"cells": {}}), ({"cells": {}}, {})])
def test_the_gain_waits_for_the_restart_that_cells_need(running, read):
    settings, changes = take(running, read)
    assert (changes.applied, changes.needs_restart) == ([], ["market.gain_per_hour", "cells"])
    assert settings == parse_settings(running, Path())


def test_a_certificate_can_be_replaced_but_tls_not_turned_on():
    one, other = ({"http": {"certificate_file": f"{n}.pem", "key_file": "key.pem"}} for n in (1, 2))
    assert take(one, other)[1].applied == ["http.certificate_file"]
    assert take({}, one)[1].needs_restart == ["http.certificate_file", "http.key_file"]


def test_prices_in_another_currency_are_refused():
    with pytest.raises(InputError, match="the ledger is kept in USD"):
        take({}, {"market": {"currency": "JPY", "gain_per_hour": 40}})


def test_the_manual_names_every_setting_that_reloads():
    manual = (ROOT / "docs/configuration.md").read_text().partition("## Change settings while it runs")[2]
    names = (name for section, own in RELOADABLE.items() if section != "welcome" for name in own)
    assert [name for name in names if f"`{name}`" not in manual] == []
