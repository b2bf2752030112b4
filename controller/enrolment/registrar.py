"""Tokens out, certificates back."""

import base64
import hashlib
import secrets
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from sqlalchemy import Connection

from ap_agent import protocol
from ap_agent.protocol import CertificateRequest, Credentials, Invitation, Ssid
from controller.enrolment.keystore import Keystore
from controller.files import InputError
from controller.ledger.records.owners import Owner
from controller.ledger.storage import credentials
from controller.ledger.storage.credentials import DeniedError, Enrolment
from controller.ledger.storage.database import Ledger
from controller.settings.model import EnrolmentSettings


class Registrar:
    def __init__(
        self,
        settings: EnrolmentSettings,
        ledger: Ledger,
        ssid: Ssid | None = None,
        currency: str | None = None,
    ) -> None:
        self._settings, self._ledger, self._ssid, self._currency = settings, ledger, ssid, currency
        self._host = public_host(settings)
        self.keystore = Keystore(settings.folder)
        self._authority = self.keystore.authority("ap-ca")
        self._service_authority = self.keystore.certificate("service-ca").public_bytes(Encoding.PEM).decode()

    def invite(
        self,
        ap: str,
        zone: str,
        owner: str,
        seconds: float,
        bssids: Sequence[str] = (),
        record: Owner | None = None,
    ) -> str:
        secret = secrets.token_urlsafe(24)
        token = self._tokens({ap: secret})[ap]
        credentials.invite(self._ledger, ap, zone, owner, secret, seconds, bssids, record)
        return token

    def issue(self, db: Connection, aps: Collection[str], seconds: float) -> dict[str, str]:
        """A token for each of these APs, which the ledger knows, in place of any that it has not used."""
        made = {ap: secrets.token_urlsafe(24) for ap in aps}
        credentials.store_tokens(self._ledger, db, made, seconds)
        return self._tokens(made)

    def still_valid(self, enrolments: Iterable[Enrolment], earlier_secrets: Iterable[str]) -> dict[str, str]:
        """By AP, the token for each of these secrets that would work now."""
        known = {credentials.digest(secret): secret for secret in earlier_secrets}
        return self._tokens(
            {e.ap: known[e.secret_sha256] for e in enrolments if e.awaited and e.secret_sha256 in known}
        )

    def _tokens(self, secret_by_ap: dict[str, str]) -> dict[str, str]:
        fingerprint = self.keystore.certificate("controller").fingerprint(SHA256()).hex()
        tokens = {}
        for ap, secret in secret_by_ap.items():
            invitation = protocol.encode(Invitation(self._host, self._settings.port, fingerprint, secret))
            tokens[ap] = protocol.TOKEN_PREFIX + base64.urlsafe_b64encode(invitation).decode().rstrip("=")
        return tokens

    def certify(self, request: CertificateRequest) -> Credentials:
        """Only the key is taken from the request. The name is the one that the token was issued for."""
        key = _proven_key(request.csr)
        digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()
        life = timedelta(days=self._settings.certificate_days)
        with self._ledger.writing() as db:
            if request.secret and not credentials.holder(db, digest):
                credentials.redeem(self._ledger, db, request.secret, digest)
            if (held := credentials.holder(db, digest)) is None:
                raise DeniedError("this key is not enrolled; ask the operator for a token")
            ap, zone = held
            now = datetime.fromtimestamp(self._ledger.now(db), UTC)
            certificate = self._authority.issue(ap, key, now, life)
            credentials.record_certificate(
                db, certificate.serial_number, ap, digest, (now + life).timestamp()
            )
        return Credentials(
            ap=ap,
            zone=zone,
            broker_host=self._settings.broker_host or self._host,
            broker_port=self._settings.broker_port,
            certificate=certificate.public_bytes(Encoding.PEM).decode(),
            authority=self._service_authority,
            renew_after=int((now + life * 2 / 3).timestamp()),
            ssid=self._ssid,
            currency=self._currency,
        )


def secret_of(token: str) -> str | None:
    try:
        invitation = base64.urlsafe_b64decode(token.removeprefix(protocol.TOKEN_PREFIX) + "==")
        return protocol.decode(Invitation, invitation).secret
    except ValueError:
        return None


def public_host(settings: EnrolmentSettings) -> str:
    if settings.public_host is None:
        raise InputError(
            "enrolment.public_host: set it to the name or address at which APs reach this machine"
        )
    return settings.public_host


def _proven_key(pem: str) -> ec.EllipticCurvePublicKey:
    try:
        request = x509.load_pem_x509_csr(pem.encode())
        key = request.public_key()
        if (
            isinstance(key, ec.EllipticCurvePublicKey)
            and isinstance(key.curve, ec.SECP256R1)
            and request.is_signature_valid
        ):
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise DeniedError("csr: must be a certificate request, in PEM, signed by its own P-256 key")
