"""A program that turns a MAT or HDF5 file into plain arrays.

    python -P matlab_process.py hdf5|mat MAX_LENGTH MAX_BYTES [FILE] > arrays.npz

SciPy's and HDF5's parsers can crash, hang or fill the memory on a damaged file, so they run in a
process of their own. It imports nothing of testbed. Without FILE it reads standard input.
"""

import io
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, cast

import numpy as np

TOO_LARGE = 3  # exit status
_MAX_VARIABLES = 4096
_MAX_DEPTH = 4
_MAX_CELLS = 16

Variables = Iterator[tuple[str, Any]]


def _head(shape: tuple[int, ...], length: int) -> tuple[slice, ...]:
    return tuple(slice(length) for _ in shape)


def _mat(file: IO[bytes], length: int) -> Variables:
    from scipy.io import loadmat

    def walk(name: str, value: Any, depth: int) -> Variables:
        if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
            return
        if value.dtype.kind in "iufcU":
            yield name, value[_head(value.shape, length)]
        elif value.size <= _MAX_CELLS:
            for k, each in enumerate(value.flat):
                own = name if value.size == 1 else f"{name}({k + 1})"
                for field in value.dtype.names or ():
                    yield from walk(f"{own}.{field}", each[field], depth + 1)
                if value.dtype.kind == "O":
                    yield from walk(own, each, depth + 1)

    for name, value in loadmat(file).items():
        if not name.startswith("__"):
            yield from walk(name, value, 0)


def _hdf5(file: IO[bytes], length: int) -> Variables:
    import h5py

    def walk(name: str, node: Any, depth: int) -> Variables:
        if depth > _MAX_DEPTH:
            return
        if isinstance(node, h5py.Group):
            for field in node:
                # Other links, like external and virtual data, would lead to other files.
                if field[0] != "#" and isinstance(node.get(field, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{field}".lstrip("."), node[field], depth + 1)
        elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return
        elif h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            for k, each in enumerate(node[()].flat if node.size <= _MAX_CELLS else ()):
                yield from walk(f"{name}({k + 1})", node.file[each], depth + 1)
        elif node.shape is not None and not node.attrs.get("MATLAB_empty"):
            value = np.asarray(node[_head(node.shape, length)]).T  # MATLAB reverses the axes
            parts = value.dtype.names or ()
            if [each.lower()[:2] for each in parts] == ["re", "im"]:
                value = value[parts[0]] + 1j * value[parts[1]]
            if node.attrs.get("MATLAB_class") in (b"char", "char"):
                value = np.array(["".join(map(chr, value.ravel()[:256]))])
            if value.dtype.kind in "iufcU":
                yield name, value

    with h5py.File(file, "r") as root:
        yield from walk("", root, 0)


def _limit_memory(max_bytes: int) -> None:
    """Have an allocation past `max_bytes` fail, or on macOS end the process soon afterwards."""
    if sys.platform == "win32":
        import win32api
        import win32job

        job = cast(Any, win32job).CreateJobObject(None, "")  # its stub says that it returns None
        limits = win32job.QueryInformationJobObject(job, win32job.JobObjectExtendedLimitInformation)
        limits["BasicLimitInformation"]["LimitFlags"] |= win32job.JOB_OBJECT_LIMIT_PROCESS_MEMORY
        limits["ProcessMemoryLimit"] = max_bytes
        win32job.SetInformationJobObject(job, win32job.JobObjectExtendedLimitInformation, limits)
        win32job.AssignProcessToJobObject(job, win32api.GetCurrentProcess())
        return
    import resource

    def watch(at_start: int) -> None:
        while resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - at_start <= max_bytes:
            time.sleep(0.01)
        os._exit(TOO_LARGE)

    if sys.platform == "darwin":  # which refuses the limit, and gives ru_maxrss in bytes
        at_start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        threading.Thread(target=watch, args=(at_start,), daemon=True).start()
    else:
        with suppress(ValueError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (max_bytes, max_bytes))


class _Pipe(io.RawIOBase):
    """Standard output, unable to seek. A Windows pipe pretends to, which would garble a zip."""

    def write(self, data: Any) -> int:
        return sys.stdout.buffer.write(data)


def main(kind: str, length: str, max_bytes: str, path: str | None = None) -> int:
    """Write the variables as arr_0, arr_1, … and their `names`. Returns the exit status."""
    warnings.simplefilter("ignore")
    _limit_memory(int(max_bytes))
    try:
        with open(path, "rb") if path else io.BytesIO(sys.stdin.buffer.read()) as file:
            variables = (_hdf5 if kind == "hdf5" else _mat)(file, int(length))
            found = dict(pair for pair, _ in zip(variables, range(_MAX_VARIABLES), strict=False))
        np.savez(_Pipe(), *found.values(), names=np.array(list(found), str))
    except MemoryError:
        return TOO_LARGE
    except Exception as error:
        print(str(error) or type(error).__name__, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
