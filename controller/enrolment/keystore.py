"""The folder of keys and certificates, with one subfolder for each party that gets a copy."""

import os
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from controller.enrolment.authority import Authority, new_key
from controller.files import InputError

SERVICES = ("broker", "controller", "operator", "gateway")
SERVICE_LIFE = timedelta(days=730)


class Keystore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.revocation_file = folder / "broker" / "revoked.crl"

    def certificate_file(self, service: str) -> Path:
        return self.folder / service / "certificate.pem"

    def key_file(self, service: str) -> Path:
        return self.folder / service / "key.pem"

    def certify(self, hosts: Sequence[str], services: Sequence[str] = SERVICES) -> None:
        """Make whatever is missing, and issue the services' certificates afresh. Keys are kept."""
        now = datetime.now(UTC)
        for name in ("service-ca", "ap-ca"):
            if not self.certificate_file(name).exists():
                made = Authority.create(f"Airlease {name}", now)
                _write(self.key_file(name), _key_pem(made.key), 0o600)
                _write(self.certificate_file(name), made.certificate.public_bytes(Encoding.PEM))
        authority = self.authority("service-ca")
        for service in services:
            if not self.key_file(service).exists():
                _write(self.key_file(service), _key_pem(new_key()), 0o600)
            is_server = service in ("broker", "controller")
            names = list(dict.fromkeys([*hosts, "localhost", "127.0.0.1"])) if is_server else ()
            certificate = authority.issue(service, self._key(service).public_key(), now, SERVICE_LIFE, names)
            _write(self.certificate_file(service), certificate.public_bytes(Encoding.PEM))
            _write(self.folder / service / "service-ca.pem", authority.certificate.public_bytes(Encoding.PEM))
        _write(self.folder / "broker" / "ap-ca.pem", self.certificate("ap-ca").public_bytes(Encoding.PEM))
        if not self.revocation_file.exists():
            self.write_revocations(())

    def serves(self, host: str, until: datetime) -> bool:
        """Whether an AP would accept the controller's present certificate, at this host until then."""
        try:
            certificate = self.certificate("controller")
            certificate.verify_directly_issued_by(self.certificate("service-ca"))
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            has_key = certificate.public_key() == self._key("controller").public_key()
        except (InputError, ValueError, InvalidSignature, x509.ExtensionNotFound):
            return False
        is_named = host.lower() in {str(name.value).lower() for name in names}
        return has_key and is_named and until < certificate.not_valid_after_utc

    def write_revocations(self, serials: Iterable[int]) -> None:
        revocations = self.authority("ap-ca").revocation_list(serials, datetime.now(UTC))
        _write(self.revocation_file, revocations.public_bytes(Encoding.PEM))

    def authority(self, name: str) -> Authority:
        return Authority(self._key(name), self.certificate(name))

    def certificate(self, name: str) -> x509.Certificate:
        pem = _read(self.certificate_file(name))
        try:
            return x509.load_pem_x509_certificate(pem)
        except ValueError:
            raise InputError(f"{self.certificate_file(name)} is not a certificate") from None

    def _key(self, name: str) -> ec.EllipticCurvePrivateKey:
        pem = _read(self.key_file(name))
        try:
            key = serialization.load_pem_private_key(pem, None)
        except (ValueError, TypeError):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"{self.key_file(name)} is not an unencrypted elliptic-curve key")
        return key


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} is missing; run `airlease certify` first") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _write(path: Path, content: bytes, mode: int = 0o644) -> None:
    fresh = path.with_name(path.name + ".new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
