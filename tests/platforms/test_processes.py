"""The MATLAB reader's process, a study's workers, keys and sockets on Windows and macOS."""

import io
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.io import savemat

from testbed.base.errors import TestbedError
from testbed.fit.readers import matlab_process
from testbed.node import keys
from testbed.service.web.access import listen
from testbed.study import runner
from testbed.study.scenario import Scenario
from tests.platforms.systems import pretend

# macOS refuses the limit, and counts in bytes. The parser is allowed 100 MiB.
GREEDY_ON_MACOS = """
import mmap, resource, runpy, sys, time, types

def refuse(*_):
    raise ValueError("current limit exceeds maximum limit")

def usage(_):
    with open("/proc/self/statm") as pages:
        return types.SimpleNamespace(ru_maxrss=int(pages.read().split()[1]) * mmap.PAGESIZE)

def parse(*_):
    data = b"x" * (int(sys.argv[2]) << 20)
    time.sleep(float(sys.argv[3]))
    yield "size", len(data)

main = runpy.run_path(sys.argv[1])["main"]
main.__globals__["_mat"] = parse
resource.setrlimit, resource.getrusage, sys.platform = refuse, usage, "darwin"
sys.exit(main("mat", "10", str(100 << 20)))
"""


@pytest.mark.parametrize(("mib", "for_s", "status"), [(20, 0.1, 0), (200, 20, 3)])
def test_macos_ends_a_parser_that_takes_too_much_memory(mib, for_s, status):
    command = [sys.executable, "-c", GREEDY_ON_MACOS, matlab_process.__file__, str(mib), str(for_s)]
    assert subprocess.run(command, input=b"", capture_output=True).returncode == status


def test_windows_limits_the_parser_and_gets_its_arrays_through_a_pipe(tmp_path, monkeypatch):
    class Pipe(io.BytesIO):
        """It accepts a seek, and goes on writing at the end."""

        def seek(self, *_):
            return 0

        def tell(self):
            return 0

    jobs = Mock(JOB_OBJECT_LIMIT_PROCESS_MEMORY=0x100, JobObjectExtendedLimitInformation=9)
    jobs.QueryInformationJobObject.return_value = {"BasicLimitInformation": {"LimitFlags": 0}}
    monkeypatch.setitem(sys.modules, "win32job", jobs)
    monkeypatch.setitem(sys.modules, "win32api", SimpleNamespace(GetCurrentProcess=lambda: -1))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr("warnings.simplefilter", Mock())
    pretend(monkeypatch, "win32", matlab_process)
    matlab_process.sys.stdout = SimpleNamespace(buffer=(pipe := Pipe()))
    savemat(tmp_path / "a.mat", {"x": [[1j, 2, 3]]})
    assert matlab_process.main("mat", "10", "123456", str(tmp_path / "a.mat")) == 0
    assert np.load(io.BytesIO(pipe.getvalue()))["arr_0"].tolist() == [[1j, 2, 3]]
    job = jobs.CreateJobObject.return_value
    limits = {"BasicLimitInformation": {"LimitFlags": 0x100}, "ProcessMemoryLimit": 123456}
    jobs.SetInformationJobObject.assert_called_once_with(job, 9, limits)
    jobs.AssignProcessToJobObject.assert_called_once_with(job, -1)


def test_a_study_asks_windows_for_no_more_workers_than_it_allows(monkeypatch):
    def pool(workers, *_, **__):
        if workers > 61:
            raise ValueError("max_workers must be <= 61")
        return ThreadPoolExecutor(1)

    pretend(monkeypatch, "win32", runner)
    monkeypatch.setattr(runner, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(runner, "run_trial", lambda scenario, seed, index, *_: index)
    monkeypatch.setattr(runner, "gather", lambda scenario, seed, outcomes: outcomes)
    assert runner.run_study(Scenario(), 100, 1, workers=64) == list(range(100))


class PywinError(Exception):
    strerror = "The request is not supported."


@pytest.fixture
def security(monkeypatch):
    """pywin32, with the values of winnt.h."""
    security = Mock(DACL_SECURITY_INFORMATION=4, PROTECTED_DACL_SECURITY_INFORMATION=0x80000000)
    security.GetTokenInformation.return_value = ("this user", 0)
    modules = {
        "win32security": security,
        "win32api": Mock(),
        "pywintypes": SimpleNamespace(error=PywinError),
        "ntsecuritycon": SimpleNamespace(FILE_ALL_ACCESS=0x1F01FF),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    pretend(monkeypatch, "win32", keys)
    return security


def test_a_secret_key_is_its_users_alone_before_it_is_written(security, tmp_path):
    seen = []

    def protect(path, kind, what, owner, group, rules, audit):
        allowed = [call.args[1:] for call in rules.AddAccessAllowedAce.call_args_list]
        seen.append((os.stat(path).st_ino, Path(path).read_bytes(), what, allowed))

    security.SetNamedSecurityInfo = protect
    public, secret = keys.generate("rack", tmp_path)
    assert seen == [(secret.stat().st_ino, b"", 0x80000004, [(0x1F01FF, "this user")])]
    assert keys.key_pair(secret)[0] == keys.public_key(public)


def test_no_key_is_written_where_it_cannot_be_kept_secret(security, tmp_path):
    security.SetNamedSecurityInfo.side_effect = PywinError
    with pytest.raises(TestbedError, match="cannot be kept from other users: The request"):
        keys.generate("rack", tmp_path)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (socket.gaierror(8, "nodename nor servname provided"), "the host is not known"),  # macOS
        (socket.gaierror(11001, "getaddrinfo failed"), "the host is not known"),
        (OSError(10048, "Only one usage of each address"), "Only one usage of each address"),
    ],
)
def test_a_socket_error_is_told_in_the_systems_own_words(error, told, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", Mock(side_effect=error))
    with pytest.raises(TestbedError, match=f":8080: {told}; choose another"):
        listen("127.0.0.1:8080", None)
