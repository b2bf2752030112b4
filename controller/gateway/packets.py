"""The two RADIUS requests that the gateway makes itself. FreeRADIUS handles every other packet."""

import hashlib
import hmac
import os
from collections.abc import Mapping

_ACCOUNTING_REQUEST, _STATUS_SERVER, _MESSAGE_AUTHENTICATOR = 4, 12, 80


def status_server(number: int, secret: str) -> bytes:
    """RFC 5997. Its one attribute is a Message-Authenticator."""
    head = bytes([_STATUS_SERVER, number, 0, 38]) + os.urandom(16) + bytes([_MESSAGE_AUTHENTICATOR, 18])
    return head + hmac.digest(secret.encode(), head + bytes(16), "md5")


def accounting_request(attributes: Mapping[int, int | bytes], secret: str) -> bytes:
    """RFC 2866. An empty value is left out."""
    values = {kind: v.to_bytes(4) if isinstance(v, int) else v for kind, v in attributes.items()}
    body = b"".join(bytes([kind, len(value) + 2]) + value for kind, value in values.items() if value)
    head = bytes([_ACCOUNTING_REQUEST, os.urandom(1)[0]]) + (20 + len(body)).to_bytes(2)
    return head + hashlib.md5(head + bytes(16) + body + secret.encode()).digest() + body


def answers(response: bytes, request: bytes, secret: str) -> bool:
    """Whether its Response Authenticator was made for this request."""
    expected = hashlib.md5(response[:4] + request[4:20] + response[20:] + secret.encode()).digest()
    return hmac.compare_digest(response[4:20], expected)
