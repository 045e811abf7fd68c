"""What `testbed measure` and `testbed sweep` share: a waveform's file, antennas and channel."""

import math
import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.base.errors import InputError

if TYPE_CHECKING:
    from testbed.base.arrays import Array
    from testbed.config import Config

AntennasOption = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Which to measure, such as 0,2-3; default: all."),
]
WidthOption = Annotated[
    str | None,
    typer.Option(
        metavar="HZ",
        help="The channel for ACLR and EVM, such as 4.5e6 or 4.5MHz; default: pilot.occupancy of "
        "the sample rate.",
    ),
]
SpacingOption = Annotated[
    str | None,
    typer.Option(
        metavar="HZ",
        help="To each adjacent channel's centre, such as 5e6; default: the width.",
    ),
]
FormatOption = Annotated[
    str | None,
    typer.Option(metavar="TYPE", help="Read FILE as bare cf32, cs16, cs16-be, cf32-planar…"),
]
SignalOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="FILE's variable or channel, by name or from 1."),
]


def channel_hz(width: str | None, spacing: str | None) -> tuple[float | None, float | None]:
    """The numbers of `--channel-width-hz` and `--channel-spacing-hz`."""
    from testbed.config.fields import hertz

    def number(name: str, typed: str | None) -> float | None:
        try:
            return None if typed is None else float(hertz(typed))
        except ValueError:
            raise InputError(
                f"--channel-{name}-hz takes a frequency such as 5e6 or 5MHz, not {typed!r:.40}"
            ) from None

    return number("width", width), number("spacing", spacing)


def paragraph(text: str) -> None:
    """Print a text that explains the figures above it."""
    print(f"\n{textwrap.fill(text, 100, break_on_hyphens=False)}")


def chosen_antennas(text: str | None, count: int) -> list[int]:
    """Those of `--antennas`, in order."""
    chosen: set[int] = set()
    for part in (f"0-{count - 1}" if text is None else text).split(","):
        span = re.fullmatch(r"\s*([0-9]{1,6})(?:-([0-9]{1,6}))?\s*", part)
        if not span or not int(span[1]) <= int(span[2] or span[1]) < count:
            raise InputError(
                f"--antennas takes numbers from 0 to {count - 1}, such as 0,2-3, not {text!r:.40}"
            )
        chosen.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return sorted(chosen)


def read_waveform(
    path: Path, sample_format: str | None, name: str | None, config: "Config", chosen: list[int]
) -> tuple["Array", list[str]]:
    """(M, N) samples in the file's units, with zeros but for the `chosen`, and warnings."""
    import numpy as np

    from testbed.control.flows.measure import LONGEST
    from testbed.fit.readers.captures import read_signals
    from testbed.fit.readers.columns import role_of
    from testbed.fit.readers.words import readings

    signals = read_signals(path, sample_format)
    names = list(dict.fromkeys(each.name for each in signals))
    if name is None:
        signals = [each for each in signals if role_of(each.name) == "input"] or signals
    else:
        name = name if name in names else {str(k): n for k, n in enumerate(names, 1)}.get(name)
        signals = [each for each in signals if each.name == name]
    if len(signals) > 1 and (guesses := sorted({each.guess for each in signals} - {""})):
        raise InputError(
            f"{path} could be {' or '.join(guesses)}; save it as complex samples, or for bare "
            "samples give --input-format"
        )
    if len(signals) not in (1, config.antennas):
        raise InputError(
            f"{path} holds {', '.join(map(repr, names)):.200}; choose one with --input-signal"
        )
    rows = [each.load(LONGEST + 1) for each in signals]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the signals of {path} differ in length; choose one with --input-signal")
    if (length := len(rows[0]) * (1 + len(rows[0]) % 2)) > LONGEST:
        raise InputError(f"{path} is too long: at most {LONGEST} samples, or half as many if odd")
    x = np.zeros((config.antennas, length), complex)
    for m in chosen:  # a period of odd length is sent twice, since buffers are even
        x[m] = np.resize(rows[m % len(rows)], length)
    if not np.isfinite(x).all() or not x.any():
        raise InputError(f"{path} holds {'NaN or infinity' if x.any() else 'only zeros'}")
    warnings = []
    if rows[0].real.min() >= 0 and (coding := readings(signals[0], rows[0], str(path))[0].coding):
        warnings.append(
            f"{path} is sent as its numbers stand, but looks like {coding}; "
            "give --input-format plain, or a word such as twos12 or offset12"
        )
    own, rate = signals[0].sample_rate_hz, config.rf.sample_rate_hz
    if own and not math.isclose(own, rate, rel_tol=1e-3):
        warnings.append(
            f"{path} was made for {own / 1e6:g} MS/s, but is sent at {rate / 1e6:g} MS/s"
        )
    return x, warnings
