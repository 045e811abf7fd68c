"""`connect`: the array of a running daemon, with the calls of a local one."""

import atexit
import inspect
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from testbed.base import errors
from testbed.base.arrays import Array
from testbed.base.errors import InputError, StillTransmittingWarning, TestbedError
from testbed.beam.users import Users
from testbed.calibration import Calibration
from testbed.calibration.codec import checksum
from testbed.calibration.method import Method
from testbed.service.array import AntennaArray
from testbed.service.remote import method, wire
from testbed.service.remote.link import Address, Link, Lost
from testbed.service.web.access import checked_token, is_loopback, read_token
from testbed.session.timing import Alignment

Call = TypeVar("Call", bound=Callable[..., Any])


def connect(
    url: str, token: str | None = None, *, ca_file: str | os.PathLike[str] | None = None
) -> "RemoteArray":
    """The array of a running daemon, with the calls of `open_array`'s. Use it in a `with` block.

    url: that of the dashboard, such as "http://127.0.0.1:8080". No proxy is used.
    token: the daemon's, if it has one; by default that in the variable TESTBED_TOKEN.
    ca_file: for https, the PEM certificate to trust in place of the system's.
    """
    token = read_token(None) if token is None else checked_token(token, "token=")
    address = Address(url, token, ca_file)
    if token and not address.tls and not is_loopback(address.host):
        warnings.warn("the token crosses the network in the clear; use https", stacklevel=2)
    array = RemoteArray(address)
    atexit.register(array.close)
    return array


def _in_daemon(local: Call) -> Call:
    """The same call, with its checks of input, run by the daemon."""
    signature = inspect.signature(local)

    @wraps(local)
    def remote(self: "RemoteArray | RemoteUsers", /, *arguments: Any, **options: Any) -> Any:
        given = signature.bind(self, *arguments, **options).arguments
        del given["self"]
        return self._call(local.__name__, given)

    return cast(Call, remote)


class RemoteUsers(Users):
    """The daemon runs each call, so both its array and its user radios end up muted."""

    def __init__(self, call: Callable[[str, dict[str, Any]], Any]) -> None:
        self._call, described = call, call("_describe", {})
        self.names, self.frequencies_hz = described["names"], described["frequencies_hz"]

    @property
    def offsets_hz(self) -> Array:
        """(K,) each user's carrier less the array's, as last measured."""
        return self._call("_describe", {})["offsets_hz"]

    uplink = _in_daemon(Users.uplink)
    downlink = _in_daemon(Users.downlink)


class RemoteArray(AntennaArray):
    """Leaving mutes what it sent. So does an interrupted call, and the next one connects again."""

    def __init__(self, address: Address) -> None:
        self.simulation = None
        self._address, self._lock = address, threading.RLock()
        self._link: Link | None = Link(address)
        self._antennas = self._link.antennas
        self._closed = self._calling = self._sending = False
        self._unmuted = ""  # boards that the daemon could not mute
        self._report: dict[str, Any] | None = None
        self._calibration: Calibration | None = None

    @property
    def antennas(self) -> int:
        """M, the number of antennas in the daemon's configuration."""
        return self._antennas

    @property
    def calibration(self) -> Calibration | None:
        """The daemon's active calibration, which it may update between any two calls."""
        return self._calibration if self._closed else self._call("calibration", {})

    @property
    def report(self) -> dict[str, Any] | None:
        """The last calibration, commit or check that a call of this client made."""
        return self._report

    @property
    def alignment(self) -> Alignment:
        """Whether the antennas share a time base, with the losses since the daemon started."""
        return Alignment() if self._closed else self._call("alignment", {})

    @cached_property
    def users(self) -> Users:
        """The daemon's `[[user]]` radios. It holds them until its last client has left."""
        return RemoteUsers(self._call)

    calibrate = _in_daemon(AntennaArray.calibrate)
    tune = _in_daemon(AntennaArray.tune)
    links = _in_daemon(AntennaArray.links)
    measure = _in_daemon(AntennaArray.measure)
    verify = _in_daemon(AntennaArray.verify)
    commit = _in_daemon(AntennaArray.commit)
    transmit = _in_daemon(AntennaArray.transmit)
    capture = _in_daemon(AntennaArray.capture)
    calibrate_boresight = _in_daemon(AntennaArray.calibrate_boresight)
    bearings = _in_daemon(AntennaArray.bearings)
    mute = _in_daemon(AntennaArray.mute)

    def close(self) -> None:
        """Mute what this client sent, and leave. A `StillTransmittingWarning` says if it cannot."""
        with self._lock:
            atexit.unregister(self.close)
            try:
                if self._sending:
                    self._call("mute", {})
            except Lost as error:
                kind = UserWarning if error.stopped else StillTransmittingWarning
                warnings.warn(str(error), kind, stacklevel=2)
            except TestbedError:
                pass  # a board that could not be muted is named below
            finally:
                self._closed = True
                self._hang_up()
            unmuted, self._unmuted = self._unmuted, ""
        if unmuted:
            warnings.warn(unmuted, StillTransmittingWarning, stacklevel=2)

    def _call(self, name: str, given: dict[str, Any]) -> Any:
        with self._lock:
            if self._closed:
                raise InputError("the array is closed")
            if self._calling:
                raise InputError("a method cannot use a daemon's array while that calibrates")
            try:
                arguments = {key: _portable(key, value) for key, value in given.items()}
                request = wire.encode({"call": name, "arguments": arguments})
                wire.check_call(request)
                reply, cause = self._exchange(request, given.get("method"))
                self._sending, self._unmuted = reply["sending"], reply["unmuted"]
                self._report = reply.get("report", self._report)
                for message in reply["warnings"]:
                    warnings.warn(message, stacklevel=3)
            except BaseException:
                if self._sending and name != "mute":  # as any failure of a local array does
                    with suppress(TestbedError):
                        self._call("mute", {})
                raise
            if "error" in reply:
                raise getattr(errors, reply["error"][0])(reply["error"][1]) from cause
            result = reply["result"]
            if isinstance(result, Calibration):
                return self._known(result)
            return tuple(result) if isinstance(result, list) else result

    def _exchange(self, request: bytes, own: Any) -> tuple[wire.Message, Exception | None]:
        """The reply to a call, and what the user's `own` method raised on the way, if anything."""
        cause, self._calling = None, True
        try:
            link = self._link = self._link or Link(self._address)
            link.send(request)
            while "step" in (message := link.receive()):
                try:
                    result = method.run_step(own, message["step"], *message["arguments"])
                    answer = wire.encode({"result": result})
                    wire.check_call(answer)
                except Exception as error:
                    answer, cause = wire.encode({"failure": method.failure(error)}), error
                link.send(answer)
            return message, cause
        except BaseException:
            self._hang_up()
            raise
        finally:
            self._calling = False

    def _hang_up(self) -> None:
        link, self._link, self._sending = self._link, None, False
        if link:
            link.close()

    def _known(self, new: Calibration) -> Calibration:
        """One object for as long as the calibration is the same, since it compiles its TX path."""
        old = self._calibration
        if not old or (old.id, old.stale, checksum(old)) != (new.id, new.stale, checksum(new)):
            self._calibration = old = new
        return old


def _portable(name: str, value: Any) -> object:
    if name in ("x", "beams"):
        return wire.numbers(value, np.complex64 if name == "x" else complex)
    if name == "band_hz":
        return wire.numbers(value, float)
    if name == "method" and not isinstance(value, str | None):
        return method.describe(cast(Method, value))
    if name.endswith("x_gain_db") and (isinstance(value, list | tuple) or np.ndim(value) == 1):
        return [wire.argument(gain) for gain in value]
    return wire.argument(value)
