"""Every failure that a user is meant to read. The message names the cause and the remedy."""

import errno
import os


class TestbedError(Exception):
    """The job failed; commands exit with status 1."""

    __test__ = False  # keeps pytest from collecting it where users import it


class InputError(TestbedError, ValueError):
    """A file, option or argument is wrong; commands exit with status 2."""


class RadioError(TestbedError):
    """A board cannot be reached or did not do as told."""


class NodeError(TestbedError):
    """A node cannot be reached or refused a request."""


class StoreError(TestbedError):
    """The state folder cannot be read or written."""


class CalibrationError(TestbedError):
    """The array cannot be calibrated as it stands."""


class NoSignalError(TestbedError):
    """There are fewer steady signals than bearings were asked for. A later look may find them."""


class StaleCalibrationWarning(UserWarning):
    """The calibration was made for boards or settings that have since changed."""


class StillTransmittingWarning(UserWarning):
    """A board could not be reached to mute it, so it may still be transmitting."""


_WRONG_PATH = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG}
_FIRST_WINSOCK_CODE = 10000  # from here on, `os.strerror` says only "Unknown error"


def os_cause(error: OSError) -> str:
    """The system's own words for an error, without its number or a file's name."""
    if 0 < (number := error.errno or 0) < _FIRST_WINSOCK_CODE:
        return os.strerror(number)
    return error.strerror or str(error)


def os_failure(doing: str, error: OSError, remedy: str = "") -> TestbedError:
    """The error to raise when the system refuses `doing`, such as "cannot write out.json".

    A path that names nothing usable is the user's input (status 2). Anything else, such as a
    full disk, a permission or a port that is taken, is a failure of the job (status 1).
    """
    kind = InputError if error.errno in _WRONG_PATH else TestbedError
    return kind(f"{doing}: {os_cause(error)}" + (f"; {remedy}" if remedy else ""))
