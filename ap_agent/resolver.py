"""A host's addresses. A home may have a route for IPv6 that carries nothing, so callers try them in turn."""

import socket
from itertools import zip_longest


def resolve(host: str) -> list[str]:
    """The two families alternate, as in RFC 8305. Empty if the name cannot be looked up."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        return []
    by_family: dict[int, list[str]] = {}
    for family, *_, address in found:
        by_family.setdefault(family, []).append(str(address[0]))
    return list(dict.fromkeys(each for rank in zip_longest(*by_family.values()) for each in rank if each))


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET
