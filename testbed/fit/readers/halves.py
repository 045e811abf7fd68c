"""A signal whose I is in one file and whose Q is in another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.fit.readers.columns import iq_pairs, names_a_part
from testbed.fit.readers.signals import Files, Signal

Halves = tuple[Path, Path | None]  # a whole signal and None, or its I and its Q


def grouped(paths: Sequence[Path]) -> tuple[Halves, Halves, list[str]]:
    """The files of the input and of the output among one to four, and notes on the choice."""
    if len(paths) <= 2:
        return (paths[0], None), (paths[-1], None), []
    if len(paths) > 4:
        raise InputError(
            f"{len(paths)} files were given; give INPUT and OUTPUT, each as one file, "
            "or as a file of I and a file of Q"
        )
    names = [path.name for path in paths]
    partners = {i: q for _, i, q in iq_pairs(names) if q is not None}
    firsts = {q: i for i, q in partners.items()}
    sides = [
        (paths[k], paths[partners[k]] if k in partners else None)
        for k in dict.fromkeys(firsts.get(k, k) for k in range(len(paths)))
    ]
    if len(sides) == 2:
        return sides[0], sides[1], []
    if len(paths) == 4 and not any(map(names_a_part, names)):
        note = "the files' names do not say which is I and which is Q, so I was taken to come first"
        return (paths[0], paths[1]), (paths[2], paths[3]), [note]
    raise InputError(
        f"the names {', '.join(names)} do not say which I goes with which Q; "
        "name the files like out_i.csv and out_q.csv"
    )


def joined(paths: tuple[Path, Path], i: list[Signal], q: list[Signal]) -> list[Signal]:
    """The complex signals whose parts are the real signals of two files, in the same order."""
    both = f"{paths[0]} and {paths[1]}"
    if [each.guess for each in i] != [each.guess for each in q]:
        raise InputError(f"{both} are I and Q of one capture, but are not saved alike")

    def signal(real: Signal, imaginary: Signal) -> Signal:
        if real.sample_rate_hz != imaginary.sample_rate_hz:
            raise InputError(f"{both} are I and Q of one capture, but state different sample rates")

        def load(count: int) -> Array:
            a, b = real.load(count), imaginary.load(count)
            for path, part in zip(paths, (a, b), strict=True):
                if (abs(part.imag) > 0).any():
                    raise InputError(f"{path} holds both I and Q, so give it without a second file")
            if len(a) != len(b):
                raise InputError(f"{both} are I and Q, but have {len(a)} and {len(b)} samples")
            z = a.copy()
            z.imag = b.real
            return z

        def save(z: Array, rate_hz: float | None) -> Files:
            parts = {"_i": real.save(z.real, rate_hz), "_q": imaginary.save(z.imag, rate_hz)}
            return {
                end + k: content for end, files in parts.items() for k, content in files.items()
            }

        return replace(real, load=load, save=save)

    return [signal(*each) for each in zip(i, q, strict=True)]
