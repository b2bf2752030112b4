"""`airlease enrol --csv`, `token` and `remove`. Tokens are redeemed by the registrar, as an AP's would be."""

import csv
import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import text

from ap_agent.protocol import CertificateRequest
from controller.enrolment.authority import new_key
from controller.enrolment.registrar import Registrar, secret_of
from controller.ledger.storage.credentials import DeniedError
from controller.settings import load_settings
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger

HOMES = """ap,owner_id,owner,email,payment reference,sector,position
ap1,007,Zoë Ash,zoe@example.net,V-1,north-1,
ap2,007,Zoë Ash,,,,"45.478,9.227"
ap3,o2,=Sam,,,,
"""


class Desk:
    def __init__(self, ledger, folder):
        self.ledger, self.homes, self.out = ledger, folder / "homes.csv", folder / "tokens.csv"
        url = ledger.url.render_as_string(hide_password=False)
        self.config = write_config(
            folder / "c.toml", ledger={"url": url}, enrolment={"public_host": "127.0.0.1"}
        )
        self.run("certify")

    def run(self, *words):
        return airlease(*words, "--config", self.config)

    def json(self, *words):
        return json.loads(self.run(*words, "--json").stdout)

    def enrol(self, homes=HOMES, *options):
        self.homes.write_text(homes)
        return self.run("enrol", "--csv", self.homes, "--out", self.out, *options)

    def tokens(self):
        return {row["ap"]: row for row in csv.DictReader(self.out.read_text().splitlines())}

    def join(self, token):
        csr = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([])).sign(new_key(), SHA256())
        request = CertificateRequest(csr=csr.public_bytes(Encoding.PEM).decode(), secret=secret_of(token))
        return Registrar(load_settings(self.config).enrolment, self.ledger).certify(request).ap

    def sql(self, statement):
        with self.ledger.writing() as db:
            result = db.execute(text(statement))
            return result.all() if result.returns_rows else None


@pytest.fixture
def desk(ledger_url, tmp_path):
    with connect(ledger_url) as ledger:
        ledger.migrate("USD")
        yield Desk(ledger, tmp_path)


def test_a_list_is_enrolled_and_a_second_run_replaces_only_what_has_expired(desk):
    assert "New tokens: 3." in desk.enrol().output and desk.out.stat().st_mode & 0o777 == 0o600
    first = desk.tokens()
    assert (first["ap1"]["owner_id"], first["ap3"]["owner"]) == ("'007", "'=Sam")
    assert [
        (o["owner_id"], o["payment_reference"], o["aps"]) for o in desk.json("owner", "list")["owners"]
    ] == [
        ("007", "V-1", ["ap1", "ap2"]),
        ("o2", "", ["ap3"]),
    ]
    sites = desk.sql("SELECT * FROM ap_sites ORDER BY ap")
    assert sites == [("ap1", "north-1", None, None), ("ap2", None, 45.478, 9.227)]

    assert desk.join(first["ap1"]["token"]) == "ap1"
    desk.sql("UPDATE tokens SET expires_at = 1 WHERE ap = 'ap3'")
    desk.enrol()
    again = desk.tokens()
    assert [row["state"] for row in again.values()] == ["joined", "unused", "new"]
    assert (again["ap1"]["token"], again["ap2"]["token"]) == ("", first["ap2"]["token"])
    assert "only in an earlier run's output" in desk.run("enrol", "--csv", desk.homes).stderr
    desk.enrol("ap,owner_id,owner\nap4,o3,Kim\n")
    assert [desk.join(row["token"]) for row in desk.tokens().values()] == ["ap2", "ap3", "ap4"]


def test_a_list_is_taken_whole_or_not_at_all(desk):
    desk.enrol()
    before = desk.out.read_bytes(), desk.json("owner", "list"), desk.json("token", "list")
    wrong = (
        "ap,owner_id,owner,payment_reference\nap4,o3,Kim,\nap1,o2,=Sam,\nap5,007,Zoë Ash,V-9\nAP3,o2,=Sam,\n"
    )
    told = desk.enrol(wrong)
    assert told.exit_code == 1 and "row 3: ap1 belongs to Zoë Ash (007)" in told.output
    assert (
        "row 4: owner 007 has the payment reference 'V-1'" in told.output and "row 5: AP3 is" in told.output
    )
    desk.homes.write_text(HOMES + "ap4,o3,Kim\n")
    assert (
        "cannot write" in desk.run("enrol", "--csv", desk.homes, "--out", desk.out.parent / "no/t.csv").output
    )
    assert "not a file of tokens" in desk.run("enrol", "--csv", desk.homes, "--out", desk.homes).output
    assert "did you mean `airlease enrol --csv homes.csv`?" in desk.run("enrol", "homes.csv").output
    assert (desk.out.read_bytes(), desk.json("owner", "list"), desk.json("token", "list")) == before
    desk.enrol(HOMES.replace("V-1", "V-9"), "--update")
    assert desk.json("owner", "show", "zoë ash")["payment_reference"] == "V-9"


def test_unused_tokens_are_listed_and_reissued_and_their_aps_removed(desk):
    desk.enrol()
    first = desk.tokens()
    desk.join(first["ap1"]["token"])
    desk.sql("UPDATE tokens SET expires_at = 1 WHERE ap = 'ap3'")
    listed = desk.json("token", "list")["tokens"]
    assert [(token["ap"], token["state"]) for token in listed] == [("ap3", "expired"), ("ap2", "valid")]
    assert [token["ap"] for token in desk.json("token", "reissue", "--expired")["tokens"]] == ["ap3"]
    assert "ap1 has no unused token" in desk.run("token", "reissue", "ap2", "ap1").output
    desk.run("token", "reissue", "--all", "--out", desk.out)
    with pytest.raises(DeniedError):
        desk.join(first["ap2"]["token"])
    assert desk.join(desk.tokens()["ap2"]["token"]) == "ap2"

    assert "ap1 has joined" in desk.run("remove", "ap3", "ap1").output
    assert desk.json("remove", "ap3") == {"aps": ["ap3"], "owner_ids": ["o2"]}
    with pytest.raises(DeniedError):
        desk.join(desk.tokens()["ap3"]["token"])
    assert desk.join(desk.json("enrol", "ap3", "--owner", "Kim")["token"]) == "ap3"


def test_one_ap_goes_to_a_known_owner_a_namesake_or_a_new_one(desk):
    desk.enrol()
    assert desk.json("enrol", "ap4", "--owner", "zoë ash")["owner_id"] == "007"
    assert "If you meant Zoë Ash (007)" in desk.run("enrol", "ap5", "--owner", "Zoe Ash").stderr
    assert desk.json("enrol", "ap5", "--owner", "Zoë Ash", "--owner-id", "o5")["owner_id"] == "o5"
    assert [owner["owner_id"] for owner in desk.json("owner", "list")["owners"]] == ["007", "o2", "o5"]
    assert "that is =Sam (o2)" in desk.run("enrol", "ap6", "--owner", "Kim", "--owner-id", "o2").output
