"""Where the daemon listens, and the token that it asks for."""

import ipaddress
import os
import re
import socket
import ssl
from pathlib import Path

from testbed.base.errors import InputError, TestbedError, os_cause
from testbed.base.text import read_text

TOKEN_VARIABLE = "TESTBED_TOKEN"
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?")
_MAKE_ONE = "`openssl rand -hex 24` makes one"
_UNKNOWN_HOST = "the host is not known"


def split_address(text: str) -> tuple[str, int | None] | None:
    """The host and port in HOST[:PORT], or None if it is no such thing."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[3] or 0) > 65535:
        return None
    return (match[1] or match[2]).lower(), int(match[3]) if match[3] else None


def is_loopback(host: str) -> bool:
    """Judged from the text alone, since what a name resolves to can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_token(file: Path | None) -> str | None:
    """From the file if one is named, or else from the environment."""
    token = read_text(file, 2**16) if file else os.environ.get(TOKEN_VARIABLE, "").strip()
    return checked_token(token, file or TOKEN_VARIABLE) if token or file else None


def checked_token(token: str, source: object) -> str:
    """The token without the space around it. Raises `InputError` if it is too short or odd."""
    if not (isinstance(token, str) and re.fullmatch(r"[!-~]{16,512}", token.strip())):
        raise InputError(
            f"the token in {source} must be 16 to 512 ASCII characters with no spaces; {_MAKE_ONE}"
        )
    return token.strip()


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """For HTTPS, from PEM files; None without a certificate. The key may be in the same file."""
    if certificate is None:
        if key:
            raise InputError("--tls-key needs --tls-cert")
        return None
    key = key or certificate

    def no_password() -> str:
        raise InputError(
            f"{key} is encrypted, and a daemon cannot ask for its password; "
            "`openssl pkey -in KEY -out PLAIN` decrypts it"
        )

    for path, label in ((certificate, "CERTIFICATE"), (key, "PRIVATE KEY")):
        if f"{label}-----" not in read_text(path, 2**20):
            option = "--tls-cert" if label == "CERTIFICATE" else "--tls-key"
            raise InputError(f"{path} holds no {label.lower()} in PEM; name one with {option}")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, no_password)
    except ssl.SSLError as error:
        why = (error.reason or "one is damaged").lower().replace("_", " ")
        raise InputError(f"cannot use {certificate} with the key in {key}: {why}") from None
    return context


def listen(address: str, token: str | None) -> socket.socket:
    """A socket that listens at HOST:PORT. Beyond loopback it is refused without a token."""
    host, port = split_address(address.strip()) or ("", None)
    if port is None:
        raise InputError(
            f"--http takes HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080, not {address[:80]!r}"
        )
    if not is_loopback(host) and token is None:
        raise InputError(
            f"{host} is not a loopback address, so it needs a token in --token-file or "
            f"{TOKEN_VARIABLE}; {_MAKE_ONE}"
        )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(
            ("127.0.0.1" if host == "localhost" else host, port), family=family
        )
    except (OSError, TypeError) as error:  # TypeError: a name that cannot be encoded
        # `create_server` raises a plain copy, and only Linux gives look-ups numbers of their own.
        first = error.__context__ if isinstance(error.__context__, OSError) else error
        unknown = isinstance(first, socket.gaierror | TypeError)
        why = os_cause(first) if isinstance(first, OSError) and not unknown else _UNKNOWN_HOST
        raise TestbedError(
            f"cannot listen on {address}: {why}; choose another address with --http"
        ) from None


def url_of(listener: socket.socket, tls: bool = False) -> str:
    """The dashboard's address."""
    host, port = listener.getsockname()[:2]
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
