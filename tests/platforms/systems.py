"""What Windows and macOS are documented to do differently, imitated on Linux."""

import errno
import os
import stat
import sys
from pathlib import Path


class Sys:
    """The `sys` module of another platform."""

    def __init__(self, platform):
        self.platform = platform

    def __getattr__(self, name):
        return getattr(sys, name)


def pretend(monkeypatch, platform, *modules):
    """Only these modules are deceived, since libraries would go looking for the real thing."""
    for module in modules:
        monkeypatch.setattr(module, "sys", Sys(platform), raising=False)


def denied(path):
    return PermissionError(errno.EACCES, "Access is denied", str(path))


class WindowsDisk:
    """A read-only file cannot be deleted, and one that is in use cannot be moved or deleted.

    busy: for each path, how many more attempts on it fail. `Path.read_bytes` is such an attempt,
    as it is while another process replaces the file.
    """

    def __init__(self, monkeypatch):
        self.busy = {}
        unlink, replace, read_bytes = os.unlink, os.replace, Path.read_bytes

        def deleting(path, *, dir_fd=None):
            self._attempt(path)
            if not os.lstat(path, dir_fd=dir_fd).st_mode & stat.S_IWUSR:
                raise denied(path)
            unlink(path, dir_fd=dir_fd)

        monkeypatch.setattr(os, "unlink", deleting)
        monkeypatch.setattr(os, "replace", lambda a, b: self._attempt(a, b) or replace(a, b))
        monkeypatch.setattr(Path, "read_bytes", lambda p: self._attempt(p) or read_bytes(p))

    def _attempt(self, *paths):
        for path in map(Path, paths):
            if self.busy.get(path):
                self.busy[path] -= 1
                raise denied(path)
