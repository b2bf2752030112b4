"""The gateway's own secrets, which its store makes once and keeps."""

import base64
import hmac
import json
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)

from controller.enrolment.authority import Authority, new_key
from controller.gateway.store import Store
from controller.messaging.tunnels import CUSTOMER_PREFIX

SERVER_LIFE = timedelta(days=730)
"""Apple refuses a server's certificate that lasts over 825 days."""


def _pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _new_authority() -> str:
    made = Authority.create("Airlease Passpoint", datetime.now(UTC))
    return (_pem(made.key) + made.certificate.public_bytes(Encoding.PEM)).decode()


class Keys:
    def __init__(self, store: Store) -> None:
        self._naming = store.secret("naming", secrets.token_hex).encode()
        self.private_key = store.secret(
            "wireguard", lambda: base64.b64encode(X25519PrivateKey.generate().private_bytes_raw()).decode()
        )
        public = X25519PrivateKey.from_private_bytes(base64.b64decode(self.private_key)).public_key()
        self.public_key = base64.b64encode(public.public_bytes_raw()).decode()
        pem = store.secret("authority", _new_authority).encode()
        key = load_pem_private_key(pem, None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self.authority = Authority(key, x509.load_pem_x509_certificate(pem))
        """Profiles trust it alone."""

    def customer(self, realm: str, subscriber: str) -> str:
        name = json.dumps([realm, subscriber]).encode()
        return CUSTOMER_PREFIX + hmac.new(self._naming, name, "sha256").hexdigest()[:24]

    def write_server_identity(self, realm: str, certificate_file: Path, key_file: Path) -> datetime:
        """A new one, in a private folder. Returns when it expires."""
        key = new_key()
        # Phones check the alternative name. A common name holds only 64 characters.
        name = realm if len(realm) <= 64 else "Airlease gateway"
        certificate = self.authority.issue(name, key.public_key(), datetime.now(UTC), SERVER_LIFE, [realm])
        certificate_file.write_bytes(certificate.public_bytes(Encoding.PEM))
        key_file.write_bytes(_pem(key))
        return certificate.not_valid_after_utc
