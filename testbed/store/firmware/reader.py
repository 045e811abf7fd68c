"""Reads an export of any version back, for the fixed-point model."""

import hashlib
import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError, os_failure
from testbed.store.firmware.folder import KIND, MANIFEST
from testbed.store.firmware.formats import VERSION, Files
from testbed.store.firmware.image import Image, Layout
from testbed.store.firmware.provenance import Antenna

_Words = dict[str, Array]


def read_export(folder: Path) -> Image:
    """The numbers of the export in `folder`, from files that still match its manifest.

    Version 1 has no image or carrier correction, so those come back as zeros.
    """
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["kind"] != KIND:
            raise ValueError(f"{MANIFEST} is another program's")
        if manifest["version"] > VERSION:
            raise InputError(f"{folder} has format {manifest['version']}; upgrade testbed")
        kind = next(kind for kind in _READERS if kind in manifest["formats"])
        files = {
            name: (folder / Path(name).name).read_bytes() for name in manifest["formats"][kind]
        }
        for name, data in files.items():
            if hashlib.sha256(data).hexdigest() != manifest["files"][name]["sha256"]:
                raise ValueError(f"{name} has changed since it was written")
        return _image(manifest, _READERS[kind](files, manifest))
    except InputError:
        raise
    except OSError as error:
        raise os_failure(f"cannot read {error.filename}", error) from None
    except (ValueError, LookupError, TypeError, StopIteration, RecursionError) as error:
        raise InputError(f"{folder} is not a whole export: {error}") from None


def _image(manifest: dict[str, Any], words: _Words) -> Image:
    scaling, datapath = manifest["scaling"], manifest["datapath"]
    layout = Layout(scaling["depth"], scaling["width"], scaling["integer_bits"])
    count, taps = manifest["calibration"]["antennas"], np.array(datapath["taps"], np.int32)
    needs = ["memory taps"] if taps.any() else []
    if manifest["version"] == 1 and datapath["lags"] > 1:
        needs.append("equalisers of version 1")  # their tables leave out the saturation
    pairs = {
        name: words.get(name, np.zeros(2 * count)).reshape(count, 2).astype(np.int16)
        for name in ("tx_images", "offsets")
    }
    return Image(
        layout,
        scaling["input_scale"],
        words["coefficients"].reshape(count, datapath["lags"], 2).astype(layout.dtype),
        taps,
        words["luts"].reshape(count, len(taps), layout.depth, 2).astype(layout.dtype),
        words.get("ceilings", np.zeros(count)).reshape(count).astype(np.int32),
        tuple(needs),
        antennas=tuple(Antenna(**row) for row in manifest.get("antennas", ())),
        notice=manifest.get("notice", ""),
        **pairs,
    )


def _npz(files: Files, manifest: dict[str, Any]) -> _Words:
    with np.load(io.BytesIO(files["luts.npz"]), allow_pickle=False) as archive:
        return dict(archive)


def _mat(files: Files, manifest: dict[str, Any]) -> _Words:
    from scipy.io import loadmat

    return loadmat(io.BytesIO(files["luts.mat"]))


def _csv(files: Files, manifest: dict[str, Any]) -> _Words:
    tables = {
        Path(name).stem: np.loadtxt(io.BytesIO(data), np.int64, delimiter=",", skiprows=1, ndmin=2)
        for name, data in files.items()
        if name != "antennas.csv"
    }
    return {name: rows[:, -1 if name == "ceilings" else -2 :] for name, rows in tables.items()}


def _header(files: Files, manifest: dict[str, Any]) -> _Words:
    (text,) = files.values()
    found = re.findall(rb"(?m)^TESTBED_DATA \w+ testbed_(\w+)\S* = ([^;]*);", text)
    return {name.decode(): np.array(re.findall(rb"-?\d+", body), np.int64) for name, body in found}


def _hexadecimal(files: Files, manifest: dict[str, Any]) -> _Words:
    """Block RAM contents. They have no ceilings, which their tables include."""
    width, lags = manifest["scaling"]["width"], manifest["datapath"]["lags"]
    shapes = {"coefficients": (width, 2 * lags), "tx_images": (16, 2), "offsets": (16, 2)}
    parts: dict[str, list[int]] = {}
    for file, data in files.items():
        name = "luts" if file.startswith("lut_") else Path(file).stem
        bits, count = shapes.get(name, (width, 2))
        half = 2 ** (bits - 1)
        parts.setdefault(name, []).extend(
            ((int(word, 16) >> bits * k) + half) % 2**bits - half
            for word in re.findall(rb"(?m)^([0-9a-f]+)[,;]?$", data)
            for k in range(count)
        )
    return {name: np.array(values) for name, values in parts.items()}


_READERS: dict[str, Callable[[Files, dict[str, Any]], _Words]] = {
    "npz": _npz,
    "mat": _mat,
    "csv": _csv,
    "header": _header,
    "memh": _hexadecimal,
    "coe": _hexadecimal,
}
