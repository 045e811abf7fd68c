"""One process at a time has a board, on every system."""

import hashlib
import os
import socket
import stat
import subprocess
import sys

import pytest

from testbed.base.errors import NodeError
from testbed.node import claim as claims
from testbed.node.claim import claim
from tests.platforms.systems import pretend

URI = f"ip:127.0.0.1:1 in {os.getpid()}"  # never opened
HOLDER = """
import sys, types
from testbed.node import claim as claims
claims.sys = types.SimpleNamespace(platform="win32")
held = claims.claim(sys.argv[1], "board 0")
print("held", flush=True)
sys.stdin.read()
"""


@pytest.fixture
def windows(tmp_path, monkeypatch):
    pretend(monkeypatch, "win32", claims)
    monkeypatch.setenv("PUBLIC", str(tmp_path))


def test_a_board_is_held_until_its_process_is_killed(windows, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, URI], umask=0o077, **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        (lock,) = tmp_path.iterdir()
        assert stat.S_IMODE(lock.stat().st_mode) == 0o666  # or the next user could not lock it
        with pytest.raises(NodeError, match=f"board 0 is held by another testbed .*{lock.name}"):
            claim(URI, "board 0")
        claim(f"{URI}, another", "board 1").close()
        holder.kill()
    claim(URI, "board 0").close()


@pytest.mark.parametrize("platform", ["darwin", "linux"])
def test_users_with_temporary_folders_of_their_own_still_meet(platform, tmp_path, monkeypatch):
    pretend(monkeypatch, platform, claims)
    monkeypatch.setattr(claims, "_bind", lambda *_: False, raising=False)
    with claim(uri := "usb: none, for a test", "board 0"):
        monkeypatch.setenv("TMPDIR", str(tmp_path))
        monkeypatch.setattr("tempfile.tempdir", None)
        with pytest.raises(NodeError, match="held by another testbed"):
            claim(uri, "board 0")


def test_an_address_is_another_board_in_another_network_namespace(windows, monkeypatch):
    readlink = os.readlink
    with claim(URI, "board 0"), claim("usb:0.0.0", "board 1"):
        monkeypatch.setattr(os, "readlink", lambda p: "net:[1]" if "/ns/" in p else readlink(p))
        claim(URI, "board 0").close()
        with pytest.raises(NodeError, match="held"):
            claim("usb:0.0.0", "board 1")


def test_a_claim_that_cannot_be_made_is_told_and_stops_nothing(windows, tmp_path, caplog):
    tmp_path.rmdir()
    tmp_path.touch()
    claim(URI, "board 0").close()
    assert "another testbed could drive board 0" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract sockets")
def test_this_release_and_0_3_keep_each_other_off(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_shared_folder", lambda: tmp_path, raising=False)
    name = f"\0testbed-board-{hashlib.sha256(URI.encode()).hexdigest()[:32]}"
    with socket.socket(socket.AF_UNIX) as old:
        with claim(URI, "board 0"), pytest.raises(OSError, match="in use"):
            old.bind(name)
        old.bind(name)
        old.listen()
        with pytest.raises(NodeError, match=rf"testbed \(process {os.getpid()}\); stop it"):
            claim(URI, "board 0")
