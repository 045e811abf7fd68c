"""CURVE keys, in ZMQ's own certificate files."""

import logging
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
import zmq.auth

from testbed.base.errors import InputError, os_failure
from testbed.base.files import new_stage, remove_stage, when_free
from testbed.base.text import read_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Keys:
    """A node's own key pair, and the public keys of the controllers that it admits."""

    public: bytes
    secret: bytes = field(repr=False)
    controllers: frozenset[bytes]

    @classmethod
    def read(cls, own: Path, allowed: Sequence[Path]) -> Self:
        """`allowed` are .key files, or folders of them."""
        files: list[Path] = []
        for path in allowed:
            if not (found := sorted(path.glob("*.key")) if path.is_dir() else [path]):
                raise InputError(f"{path} holds no .key file; copy the controller's there")
            files += found
        return cls(*key_pair(own), frozenset(map(public_key, files)))

    def callback(self, domain: str, key: bytes) -> bool:
        """ZMQ's authenticator asks this for each connection."""
        if key not in self.controllers:
            log.warning("refused a controller whose key is not listed: %s", key.decode())
        return key in self.controllers


def generate(name: str, folder: Path) -> tuple[Path, Path]:
    """Write NAME.key, which is public, and NAME.key_secret, which only its owner can read."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise InputError(f"a key's name has only letters, digits, '_', '.' and '-', not {name!r}")
    public, secret = folder / f"{name}.key", folder / f"{name}.key_secret"
    if public.exists() or secret.exists():
        raise InputError(f"{folder} already has a key named {name}; keys are never overwritten")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = new_stage(folder)
        try:
            _make_private(stage / secret.name)  # before it holds the secret
            zmq.auth.create_certificates(stage, name)
            for path in (public, secret):
                when_free((stage / path.name).replace, path)
        finally:
            remove_stage(stage)
    except OSError as error:
        raise os_failure(f"cannot write keys in {folder}", error) from None
    return public, secret


def _make_private(path: Path) -> None:
    """Make an empty file that no other user may open."""
    path.touch(0o600, exist_ok=False)
    if sys.platform == "win32":  # where a mode protects nothing
        import ntsecuritycon
        import pywintypes
        import win32api
        import win32security as security

        try:
            token = security.OpenProcessToken(win32api.GetCurrentProcess(), security.TOKEN_QUERY)
            user = security.GetTokenInformation(token, security.TokenUser)[0]
            rules = security.ACL()
            rules.AddAccessAllowedAce(security.ACL_REVISION, ntsecuritycon.FILE_ALL_ACCESS, user)
            # "Protected" drops the rules that the file has inherited from its folder.
            what = security.DACL_SECURITY_INFORMATION | security.PROTECTED_DACL_SECURITY_INFORMATION
            security.SetNamedSecurityInfo(
                str(path), security.SE_FILE_OBJECT, what, None, None, rules, None
            )
        except pywintypes.error as error:
            raise OSError(f"the secret cannot be kept from other users: {error.strerror}") from None


def public_key(path: Path) -> bytes:
    """The public key in a .key file, as 40 characters of Z85."""
    return _read(path, "public-key")


def key_pair(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key in a .key_secret file."""
    secret, public = _read(path, "secret-key"), _read(path, "public-key")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{path} is damaged: its two keys are not a pair")
    return public, secret


def _read(path: Path, entry: str) -> bytes:
    pattern = rf'^\s*{entry}\s*=\s*"([-0-9a-zA-Z.:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})"'
    found = re.search(pattern, read_text(path, 2**16), re.MULTILINE)
    if not found:
        suffix = ".key_secret" if entry == "secret-key" else ".key"
        raise InputError(f"{path} has no {entry}; give the {suffix} file from `testbed keygen`")
    try:
        zmq.curve_public(found[1].encode())  # fails unless the text decodes to 32 bytes
    except zmq.ZMQError:
        raise InputError(f"{path} is damaged: its {entry} is not a key") from None
    return found[1].encode()
