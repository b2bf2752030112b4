"""X.509, with no files.

There are two authorities. One signs the operator's services and the other signs APs, so that no name an
AP is given can pass for a service's.
"""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

AUTHORITY_LIFE = timedelta(days=7300)
# A router may boot a day or more behind.
BACKDATE = timedelta(days=2)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


@dataclass(frozen=True, slots=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, name: str, now: datetime) -> "Authority":
        key = new_key()
        builder = _builder(name, key.public_key(), now, AUTHORITY_LIFE, is_authority=True)
        return cls(key, builder.issuer_name(_name(name)).sign(key, SHA256()))

    def issue(
        self,
        name: str,
        key: ec.EllipticCurvePublicKey,
        now: datetime,
        life: timedelta,
        hosts: Sequence[str] = (),
    ) -> x509.Certificate:
        """A client's certificate, which with `hosts` is a server's too."""
        builder = _builder(name, key, now, life, is_authority=False).issuer_name(self.certificate.subject)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), False
        )
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            usages.append(ExtendedKeyUsageOID.SERVER_AUTH)
            builder = builder.add_extension(x509.SubjectAlternativeName(map(_host, hosts)), False)
        return builder.add_extension(x509.ExtendedKeyUsage(usages), False).sign(self.key, SHA256())

    def revocation_list(self, serials: Iterable[int], now: datetime) -> x509.CertificateRevocationList:
        """It outlives the authority, because a broker refuses everybody once its list expires."""
        revoked = [x509.RevokedCertificateBuilder(serial, now - BACKDATE).build() for serial in serials]
        builder = x509.CertificateRevocationListBuilder(revoked_certificates=revoked).issuer_name(
            self.certificate.subject
        )
        return builder.last_update(now - BACKDATE).next_update(now + AUTHORITY_LIFE).sign(self.key, SHA256())


def _builder(
    name: str, key: ec.EllipticCurvePublicKey, now: datetime, life: timedelta, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(_name(name))
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - BACKDATE)
        .not_valid_after(now + life)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
