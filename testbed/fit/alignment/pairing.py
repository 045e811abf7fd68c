"""Turns two captures into aligned samples at the model's rate, and says what was left out."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.dsp.resample import SINC_REACH, resampled, sampled
from testbed.fit.alignment.acquisition import acquire
from testbed.fit.alignment.measurement import Measurement
from testbed.fit.alignment.segments import Verdict, runs
from testbed.fit.alignment.tracking import Tracker
from testbed.fit.checks import MAX_SAMPLES, MIN_SAMPLES, require_complex

MAX_RATE_RATIO = 16
_SAME_RATE = 2e-4  # closer rates are one rate, rounded or with a clock offset
_PHRASES = {
    Verdict.CLIPPED: "are clipped by the receiver, and were left out; lower its gain",
    Verdict.SILENT: "are silent though the input is not, and were left out",
    Verdict.BROKEN: "do not follow the input, as after lost samples or under interference, "
    "and were left out",
}


@dataclass(frozen=True, eq=False)
class Pair:
    """The input x and the corrected output y, sample by sample, and which of them are `used`.

    `verdicts` has a `Verdict` for each sample of the output capture from number `first` on.
    """

    x: Array
    y: Array
    used: Array
    measurement: Measurement
    verdicts: Array
    first: int

    def left_out(self) -> dict[str, int]:
        """How many samples of the output capture were "clipped", "silent" and "broken"."""
        return {each.name.lower(): int(np.sum(self.verdicts == each)) for each in _PHRASES}

    def notes(self) -> list[str]:
        """A sentence for each kind of sample that was left out, with where they are."""
        notes = []
        for verdict, phrase in _PHRASES.items():
            if len(spans := runs(self.verdicts == verdict) + self.first):
                listed = ", ".join(f"{start} to {stop - 1}" for start, stop in spans[:3])
                more = f" and {len(spans) - 3} more segments" if len(spans) > 3 else ""
                where = "" if verdict == Verdict.CLIPPED else f" ({listed}{more})"
                notes.append(f"{np.diff(spans).sum()} samples of the output{where} {phrase}")
        return notes


def rate_ratio(input_hz: float | None, output_hz: float | None) -> float:
    """The output's sample rate over the input's; 1 if they are the same, or one is unknown."""
    if not input_hz or not output_hz or math.isclose(input_hz, output_hz, rel_tol=_SAME_RATE):
        return 1.0
    if not 1 / MAX_RATE_RATIO <= output_hz / input_hz <= MAX_RATE_RATIO:
        raise InputError(
            f"the sample rates, {input_hz / 1e6:.9g} and {output_hz / 1e6:.9g} MHz, differ by more "
            f"than {MAX_RATE_RATIO} times; correct them with --input-rate and --output-rate"
        )
    return output_hz / input_hz


def at_output_rate(x: Array, rate_ratio: float) -> Array:
    """x at `rate_ratio` times its rate, up to the number of samples that a fit looks at."""
    return resampled(x[: math.ceil(MAX_SAMPLES / rate_ratio)], rate_ratio)


def track(x: Array, y: Array, rate_ratio: float, name: str) -> Tracker:
    """Find x in y, whose sample rate is `rate_ratio` times that of x. Errors call x `name`."""
    x = at_output_rate(x, rate_ratio)
    match = acquire(x, y)
    if match is None or match.misfit > 0.3:
        require_complex(x, name)
    if match is None:
        raise InputError(
            "the captures are unrelated at every delay and carrier offset; check that they hold "
            "the same signal, and that their sample rates are equal or stated"
        )
    delay = int(match.measurement.delay_samples)
    _require_enough(min(len(y), len(x) + delay) - max(delay, 0), "share only")
    return Tracker(x, y, match)


def pair(tracker: Tracker, x: Array, rate_ratio: float) -> Pair:
    """The aligned samples, at the rate of x.

    At equal rates the input is interpolated, and the output and its noise stay as they are.
    """
    first, last = tracker.overlap()
    _require_enough(last - first + 2 * SINC_REACH, "share only")
    v, y, verdicts, m = tracker.aligned()
    used = verdicts == Verdict.USED
    if rate_ratio != 1:
        where = (np.arange(len(x)) * rate_ratio + m.delay_samples) / (1 + m.clock_offset) - first
        edge = math.ceil(SINC_REACH * max(rate_ratio, 1))
        inside = (where >= edge) & (where <= len(y) - 1 - edge)
        _require_enough(int(inside.sum()), "share only")
        # Interpolation spreads a bad sample over its neighbours.
        used = ndimage.minimum_filter1d(used, edge // 2 + 1)[where[inside].round().astype(int)]
        v, y = x[inside], sampled(y, where[inside], rate_ratio)
    if not used.all():
        _require_enough(int(used.sum()), "are clipped, silent or broken in all but")
    return Pair(v, y, used, m, verdicts, first)


def _require_enough(count: int, problem: str) -> None:
    if count < MIN_SAMPLES:
        raise InputError(f"the captures {problem} {max(count, 0)} samples, of {MIN_SAMPLES} needed")
