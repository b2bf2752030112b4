import os
import signal

import pytest
from sqlalchemy import Engine, event

from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger


def config_for(file):
    return write_config(file.with_suffix(".toml"), ledger={"url": f"sqlite:///{file}"})


@pytest.fixture
def source(tmp_path):
    with connect(f"sqlite:///{tmp_path}/ledger.db") as ledger:
        ledger.migrate("USD")
    return tmp_path / "ledger.db"


def test_a_backup_that_is_stopped_leaves_nothing_and_can_be_run_again(source, tmp_path):
    (folder := tmp_path / "backups").mkdir()
    target, had_its_name = folder / "copy.db", []

    def stop(_db, _cursor, statement, *_):
        if statement.startswith("VACUUM"):
            had_its_name.append(target.exists())
            os.kill(os.getpid(), signal.SIGTERM)

    event.listen(Engine, "after_cursor_execute", stop)
    try:
        assert airlease("backup", target, "--config", config_for(source)).exit_code == 1
    finally:
        event.remove(Engine, "after_cursor_execute", stop)
    assert had_its_name == [False] and list(folder.iterdir()) == []
    assert airlease("backup", target, "--config", config_for(source)).exit_code == 0
    assert list(folder.iterdir()) == [target] and target.stat().st_mode & 0o77 == 0
    assert "books balance" in airlease("check-ledger", "--config", config_for(target)).output


@pytest.mark.parametrize("kept", [0, 0.5, 0.95])
def test_a_part_of_a_ledger_does_not_balance(source, tmp_path, kept):
    whole, part = source.read_bytes(), tmp_path / "part.db"
    part.write_bytes(whole[: int(len(whole) * kept)])
    result = airlease("check-ledger", "--config", config_for(part))
    assert result.exit_code == 1 and ("malformed" if kept else "holds no ledger") in result.output
