"""A calibration's captures as SigMF: one recording for each pass over the antennas.

Each transmitting antenna of each slot has one capture segment. Its rows of N samples are the pilot,
what went to the DAC, one period as each receiving antenna captured it, and then each one's noise.
`docs/reference/formats.md` has the fields.
"""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.base.errors import InputError, StoreError
from testbed.base.files import storing
from testbed.base.text import read_text
from testbed.calibration import Calibration
from testbed.config import Config, parse_config

FORMAT_VERSION = 3
STAGES = ("raw", "refine", "linearised")  # what `replay` needs
_SCALARS = ("stage", "sweep", "time_s", "tx", "quieter")
_VECTORS = {"rx": int, "trouble": int, "offset": float, "delay": float, "peak": float}
_FRONT = ("tx_image", "tx_carrier", "rx_image", "rx_dc")
_SINCE_VERSION_3 = ("tx_crosstalk", "tx_image_filter", "rx_image_filter")
_OUTCOME = "outcome.json"
_SECTIONS = {"rf", "calibration", "pilot", "limits"}


@dataclass(frozen=True)
class Captured:
    """One slot as the nodes returned it. Arrays from `rx` on have a row for each receiver."""

    stage: str
    sweep: int
    time_s: float
    tx: int
    quieter: bool  # a repeat at lower drive, for receivers that overloaded
    x: Array
    sent: Array
    rx: Array
    trouble: Array
    offset: Array
    delay: Array
    peak: Array
    kappa: Array  # compression still to be undone
    mean: Array
    null: Array
    slot: int | None = None  # within its pass; None in version 1, where antennas shared no slot
    period: int | None = None  # of the transmitting antennas' combs, in samples


@dataclass(frozen=True)
class Outcome:
    """What the recorded run found and a replay cannot find. Version 1 recorded none of it.

    first_sweep: the first of the passes over the links that the run was solved from.
    clock: (M,) labels of the antennas that held their phase. front: terms, by name.
    reciprocal: False if it committed no reciprocity, for which the links need not be the reason.
    """

    first_sweep: int | None = None
    excluded: list[int] = field(default_factory=list)
    clock: Array | None = None
    front: dict[str, Array] = field(default_factory=dict)
    reciprocal: bool = True


class Recorder:
    """Writes a run's passes into an empty folder."""

    def __init__(self, folder: Path, config: Config) -> None:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not an empty folder; a recording overwrites nothing")
        self._folder, self._config = folder, config
        self._file: BinaryIO | None = None
        self._slots: list[tuple[int, int, dict[str, Any]]] = []
        self._name, self._sweep, self._first_sweep = "", 0, 0

    def begin(self) -> int:
        """Start a pass, and return its number."""
        self._sweep += 1
        return self._sweep

    def restart(self) -> None:
        """Note that the passes over the links so far no longer count."""
        self._first_sweep = self._sweep + 1

    def finish(self, calibration: Calibration) -> None:
        """Write what a replay takes from the run as it is."""
        document = {
            "version": FORMAT_VERSION,
            "first_sweep": self._first_sweep,
            "excluded": calibration.excluded,
            "reciprocal": calibration.reciprocal,
            "clock": calibration.survey["clock"].tolist(),
            **{n: _pairs(getattr(calibration, n)) for n in (*_FRONT, *_SINCE_VERSION_3)},
        }
        self.close()
        with storing(f"record in {self._folder}"):
            (self._folder / _OUTCOME).write_text(json.dumps(document), "utf-8")

    def add(self, captured: Captured) -> None:
        """Append one transmitting antenna's captures, if a replay needs their stage."""
        if captured.stage not in STAGES:
            return
        periods = fft.ifft(np.vstack([captured.mean, captured.null]), norm="ortho")
        rows = np.vstack([captured.x, captured.sent, periods]).astype("<c8")
        fields = {name: getattr(captured, name) for name in (*_SCALARS, "slot", "period")}
        fields["length"] = len(captured.x)
        fields |= {name: getattr(captured, name).tolist() for name in _VECTORS}
        fields["kappa"] = _pairs(captured.kappa)
        name = f"{captured.sweep:03d}-{captured.stage}"
        try:
            if name != self._name or not self._file:
                self.close()
                self._folder.mkdir(parents=True, exist_ok=True)
                self._name, self._file = name, (self._folder / f"{name}.sigmf-data").open("xb")
            start = self._file.tell() // 8
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            self._slots = []
            raise StoreError(f"cannot record in {self._folder}: {error.strerror}") from None
        self._slots.append((start, rows.size, fields))

    def close(self) -> None:
        """Finish the current pass, and write its metadata."""
        with storing(f"record in {self._folder}"):
            self._describe()

    def _describe(self) -> None:
        from sigmf import SigMFFile

        file, slots, self._file, self._slots = self._file, self._slots, None, []
        if not file or not slots:
            return
        file.close()
        config = self._config.model_dump(mode="json", include=_SECTIONS, exclude_none=True)
        # Only the boards' sizes are kept, so a recording holds no address.
        config["board"] = [{"kind": "sim", "channels": board.size} for board in self._config.board]
        config["rf"]["rx_gain_db"] = [
            g if g is not None else "auto" for g in self._config.rf.rx_gain_db
        ]
        recording = SigMFFile(
            data_file=file.name,
            global_info={
                "core:datatype": "cf32_le",
                "core:sample_rate": self._config.rf.sample_rate_hz,
                "core:recorder": "testbed",
                "core:extensions": [{"name": "testbed", "version": "1.0.0", "optional": True}],
                "testbed:version": FORMAT_VERSION,
                "testbed:config": config,
            },
        )
        for start, length, fields in slots:
            own = {f"testbed:{name}": value for name, value in fields.items()}
            recording.add_capture(start, {"core:frequency": self._config.rf.carrier_hz, **own})
            recording.add_annotation(start, length, {"core:label": f"antenna {fields['tx']}"})
        recording.validate()
        recording.tofile(self._folder / f"{self._name}.sigmf-meta")


class Recording:
    """A recorded run. `passes` lists the files of each stage in the order of recording."""

    def __init__(self, folder: Path) -> None:
        self.passes = {s: sorted(folder.glob(f"[0-9]*-{s}.sigmf-meta"), key=_sweep) for s in STAGES}
        if not self.passes["raw"] or len(self.passes["linearised"]) < 2:
            raise InputError(f"{folder} is not a whole recording from `testbed calibrate --record`")
        path = self.passes["raw"][0]
        try:
            header = json.loads(read_text(path, 2**28))["global"]
            if header["testbed:version"] > FORMAT_VERSION:
                raise InputError(f"{path} has format {header['testbed:version']}; upgrade testbed")
            stored = dict(header["testbed:config"])
        except (ValueError, LookupError, TypeError) as error:
            raise _damaged(path, error) from None
        self.config = parse_config(stored, source=str(path))
        self.outcome = _outcome(folder / _OUTCOME, self.config.antennas)

    @property
    def links(self) -> list[Path]:
        """The passes over the links that the run was solved from."""
        passes, first = self.passes["linearised"], self.outcome.first_sweep
        return [path for path in passes if first and _sweep(path) >= first] or passes[-2:]

    @property
    def refinements(self) -> list[Path]:
        """The passes that refined the last fit of the amplifiers."""
        return [
            path for path in self.passes["refine"] if _sweep(path) > _sweep(self.passes["raw"][-1])
        ]

    def slots(self, path: Path) -> Iterator[Captured]:
        """Each transmitting antenna's captures in one pass. Damage raises `InputError`."""
        from sigmf import sigmffile

        count = self.config.antennas
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                recording = sigmffile.fromfile(str(path))  # checks the data's SHA-512
            recording.validate()
            for segment in recording.get_captures():
                fields = {name: segment[f"testbed:{name}"] for name in _SCALARS}
                fields |= {n: np.array(segment[f"testbed:{n}"], t) for n, t in _VECTORS.items()}
                fields |= {name: segment.get(f"testbed:{name}") for name in ("slot", "period")}
                length = segment.get("testbed:length", self.config.pilot.length)
                rx_antennas = len(fields["rx"])
                rows = recording.read_samples(
                    segment["core:sample_start"], (2 + 2 * rx_antennas) * length
                ).reshape(-1, length)
                kappa = np.array(segment["testbed:kappa"], float) @ [1, 1j]
                antennas = np.r_[fields["rx"], fields["tx"]]
                sizes = {len(kappa), *(len(fields[name]) for name in _VECTORS)}
                if antennas.min() < 0 or antennas.max() >= count or sizes != {rx_antennas}:
                    raise ValueError("its antenna numbers do not fit the array")
                mean, null = np.split(fft.fft(rows[2:], norm="ortho"), 2)
                x, sent = rows[:2].astype(complex)
                yield Captured(**fields, x=x, sent=sent, kappa=kappa, mean=mean, null=null)
        except Exception as error:  # the library raises its own errors, and jsonschema's
            raise _damaged(path, error) from None


def _pairs(values: Array) -> Any:
    return np.stack([values.real, values.imag], axis=-1).tolist()


def _term(name: str, pairs: Any, antennas: int) -> Array:
    values = np.array(pairs, float) @ [1, 1j]
    if not name.endswith("_filter"):
        return values.reshape(antennas)
    if values.ndim != 2 or len(values) != antennas or values.shape[1] % 2 == 0:
        raise ValueError(f"{name} needs an odd number of taps for each antenna")
    return values


def _sweep(path: Path) -> int:
    digits = path.name.partition("-")[0]
    return int(digits) if digits.isdecimal() else 0


def _outcome(path: Path, antennas: int) -> Outcome:
    if not path.exists():
        return Outcome()
    try:
        document = json.loads(read_text(path, 2**24))
        names = _FRONT + _SINCE_VERSION_3 * (document["version"] >= 3)
        front = {name: _term(name, document[name], antennas) for name in names}
        excluded = [range(antennas)[m] for m in document["excluded"]]
        if not all(np.abs(terms).max() < 1 for terms in front.values()):
            raise ValueError("an image, a carrier or a crosstalk is not below 1")
        clock = np.array(document["clock"], int).reshape(antennas)
        reciprocal = bool(document.get("reciprocal", True))
        return Outcome(int(document["first_sweep"]), excluded, clock, front, reciprocal)
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{path} is damaged: {str(error).splitlines()[0][:200]}")
