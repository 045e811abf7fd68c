"""Reads a user's capture of complex samples from CSV, NPY or SigMF."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.base.text import read_text
from testbed.readers.columns import Role
from testbed.readers.table import parse_csv

MAX_CSV_BYTES = 128 * 2**20
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")
_FORMATS = "save it as CSV, NPY or SigMF"


@dataclass(frozen=True, eq=False)
class Capture:
    samples: Array
    truncated: bool  # the file holds more than these
    sample_rate_hz: float | None = None


def read_capture(path: Path, role: Role, max_samples: int) -> Capture:
    """The first `max_samples` of a file. `role` picks the columns of a CSV with two signals."""
    suffix, rate = path.suffix.lower(), None
    if suffix in _SIGMF or (not path.exists() and Path(f"{path}.sigmf-meta").exists()):
        samples, rate = _read_sigmf(path, max_samples + 1)
    elif suffix == ".npy":
        samples = _read_npy(path, max_samples + 1)
    elif suffix in (".npz", ".mat", ".xls", ".xlsx", ".pkl", ".wav", ".bin", ".gz", ".xz", ".zip"):
        raise InputError(f"cannot read {path}: {suffix} files are not supported; {_FORMATS}")
    else:
        samples = parse_csv(read_text(path, MAX_CSV_BYTES), str(path), role, max_samples + 1)
    return Capture(samples[:max_samples], len(samples) > max_samples, rate)


def _read_npy(path: Path, count: int) -> Array:
    try:
        # Mapping reads only what is used, and refuses Python objects rather than unpickle them.
        stored = np.lib.format.open_memmap(path, mode="r").squeeze()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # a damaged header fails in Python's tokeniser, among other places
        raise InputError(
            f"{path} is not a whole NPY file of plain numbers; write it with numpy.save"
        ) from None
    if stored.dtype.kind == "c" and stored.ndim == 1:
        return np.array(stored[:count], complex)
    if stored.dtype.kind in "iuf" and stored.ndim == 2 and 2 in stored.shape:
        pairs = np.array((stored if stored.shape[1] == 2 else stored.T)[:count], float)
        return np.ascontiguousarray(pairs).view(complex)[:, 0]
    raise InputError(
        f"{path} holds {stored.dtype} of shape {stored.shape}; "
        "save one row of complex samples, or two real columns of I and Q"
    )


def _read_sigmf(path: Path, count: int) -> tuple[Array, float | None]:
    from sigmf import sigmffile

    if path.suffix.lower() in _SIGMF and not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    meta = path.with_suffix(".sigmf-meta")
    if path.suffix == ".sigmf-data" and not meta.exists():
        raise InputError(f"{path} needs {meta.name} beside it")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about annotations and metadata, which are not used
            recording = sigmffile.fromfile(str(path))
        datatype = recording.get_global_field("core:datatype")
        channels = recording.get_global_field("core:num_channels", 1)
        rate = recording.get_global_field("core:sample_rate")
        if recording.data_file is None and recording.data_buffer is None:
            raise ValueError("its .sigmf-data file is missing")
        if not datatype.startswith("c") or channels != 1:
            raise ValueError(f"it has {channels} channel(s) of {datatype}, not one complex channel")
        if rate is not None and not 0 < float(rate) < math.inf:
            raise ValueError(f"its core:sample_rate is {rate}")
        samples = recording.read_samples(0, min(count, recording.sample_count))
    except Exception as error:  # the library lets JSON, tar, schema and key errors through
        cause = str(error).partition("\n")[0] if not isinstance(error, KeyError) else f"no {error}"
        raise InputError(f"cannot read {path} as SigMF: {cause}") from None
    return samples.astype(complex), None if rate is None else float(rate)
