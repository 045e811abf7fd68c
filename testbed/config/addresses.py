"""ZMQ addresses, as the configuration gives them."""

import re

_ADDRESS = re.compile(r"tcp://(\[[0-9a-fA-F:]+\]|[\w.-]+):(\d{1,5})")


def is_loopback(host: str) -> bool:
    """Whether a host, as written, is this machine's loopback."""
    return host in ("localhost", "::1", "[::1]") or bool(re.fullmatch(r"127(\.\d{1,3}){3}", host))


def address_host(address: str) -> str:
    """The host of a ZMQ address; raises ValueError unless it is tcp://HOST:PORT."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[2]) < 65536:
        raise ValueError(f"{address!r} is not an address like tcp://127.0.0.1:5550")
    return match[1]
