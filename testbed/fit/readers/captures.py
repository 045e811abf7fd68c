"""Tells the format of a user's capture, by its contents where they say, and else by its name."""

import re
from dataclasses import replace
from pathlib import Path

from testbed.base.errors import InputError
from testbed.base.text import decoded, reading
from testbed.fit.readers import binary, matlab, npy, rohde_schwarz, sigmf, table, variables, words
from testbed.fit.readers.halves import joined
from testbed.fit.readers.signals import Signal
from testbed.fit.readers.source import Source, is_archive, members, open_source

FORMATS = (
    "CSV or other text, MATLAB .mat, NumPy .npy or .npz, SigMF, R&S .iq.tar, .iqw or .wv, "
    "Keysight .mat, .csv, .txt, .bin or .binf, bare samples such as .cfile or .cs16, "
    "and OpenDPD folders"
)
_TEXT = (".csv", ".tsv", ".txt")
_BARE = ("", ".bin", ".dat", ".data", ".raw", ".iq", ".iqw")
_SDF = b"B\0\0\x0a"  # Keysight's Standard Data Format: its mark, then the first record's type
_CODING = re.compile(r"(?:(.*)[-_])?(?:(twos|offset)(\d{1,2})|plain)", re.IGNORECASE)


def read_signals(
    path: Path, sample_format: str | None = None, q_path: Path | None = None
) -> list[Signal]:
    """The signals in a file, or the ways in which it might be read; there is at least one.

    With a `sample_format` such as "cs16" the file is taken as bare samples, whatever its name.
    "twos12", "offset12" or "plain", alone or after that, says what its numbers stand for.
    With a `q_path`, that file holds Q, and `path` holds only I.
    """
    coding = _CODING.fullmatch((sample_format or "").strip())
    bare = bare_type(sample_format)
    if q_path:
        signals = joined((path, q_path), _half(path, bare), _half(q_path, bare))
    else:
        signals = _read(path, bare, real=False)
    if not coding:
        return signals
    if not coding[2]:
        return [replace(each, as_written=True) for each in signals]
    if (bits := int(coding[3])) not in words.BITS:
        raise InputError(f"a word has {words.BITS[0]} to {words.BITS[-1]} bits, not {bits}")
    stated = words.Coding(bits, coding[2].lower() == "offset")
    return [words.coded(each, stated, str(path)) for each in signals]


def bare_type(sample_format: str | None) -> str | None:
    """The type of bare samples in a format: "cs16" in "cs16-offset12", and None in "plain"."""
    coding = _CODING.fullmatch((sample_format or "").strip())
    return coding[1] if coding else sample_format


def _half(path: Path, sample_format: str | None) -> list[Signal]:
    return [
        replace(each, guess="") if each.guess == variables.REAL else each
        for each in _read(path, sample_format, real=True)
        if each.guess != variables.IN_TURN
    ]


def _read(path: Path, sample_format: str | None, real: bool) -> list[Signal]:
    with reading(path):
        if not path.exists() and Path(f"{path}.sigmf-meta").exists():
            path = Path(f"{path}.sigmf-meta")
    source = open_source(path)
    if sample_format:
        return binary.read_bare(source, sample_format, real)
    return _from_archive(source) if is_archive(source) else _from_file(source, real)


def _from_file(source: Source, real: bool = False) -> list[Signal]:
    suffix = source.suffix
    if suffix == ".sigmf-data":
        name = f"{source.name.rpartition('.')[0]}.sigmf-meta"
        if not (meta := source.beside(name)):
            raise source.error(f"needs {name} beside it")
        return sigmf.read_sigmf(meta)
    by_suffix = {
        ".sigmf-meta": sigmf.read_sigmf,
        ".sigmf-collection": sigmf.read_collection,
        ".xml": rohde_schwarz.read_iq_tar,
        ".wv": rohde_schwarz.read_wv,
        ".npy": npy.read_npy,
    }
    if source.starts_with(npy.MAGIC):
        return npy.read_npy(source)
    if source.starts_with(b"{TYPE:"):
        return rohde_schwarz.read_wv(source)
    if suffix in by_suffix:
        return by_suffix[suffix](source)
    if suffix in binary.SUFFIXES:
        return binary.read_bare(source, real=real)
    if matlab.is_matlab(source):
        return matlab.read_matlab(source)
    if suffix in _TEXT or _looks_like_text(source):
        return table.read_table(source, real)
    if suffix in _BARE and not source.starts_with(_SDF):
        return binary.read_bare(source, real=real)
    raise source.error(
        f"is not in a format that can be read: {FORMATS}; if it is bare samples, give their "
        "type with --input-format or --output-format"
    )


def _looks_like_text(source: Source) -> bool:
    """Whether the file begins mostly with printable ASCII, as a table of numbers does."""
    try:
        head = decoded(bytes(source.data[:4096]), source.label)
    except InputError:
        return False
    return sum(" " <= each <= "~" or each in "\t\n" for each in head) >= 0.8 * len(head)


def _from_archive(source: Source) -> list[Signal]:
    files = members(source)
    if recordings := [each for each in files if each.suffix == ".sigmf-meta"]:
        return [signal for each in recordings for signal in sigmf.read_sigmf(each)]
    if files and all(each.suffix == ".npy" for each in files):
        return npy.read_npz(source, files)
    described = [each for each in files if each.suffix == ".xml"]
    if len(described) == 1:
        return rohde_schwarz.read_iq_tar(described[0])
    if described or not 1 <= len(files) <= 2:
        raise source.error(f"does not hold one or two captures; what can be read is {FORMATS}")
    return [
        replace(signal, name=f"{each.name} {signal.name}".strip()) if len(files) > 1 else signal
        for each in files
        for signal in _from_file(each)
    ]
