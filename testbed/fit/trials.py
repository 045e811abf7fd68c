"""Tries the ways to read two captures against each other, to see in which one follows the other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from testbed.base.arrays import Array, db
from testbed.dsp.spectrum import density
from testbed.fit.alignment.acquisition import acquire, misfit
from testbed.fit.alignment.pairing import at_output_rate, rate_ratio
from testbed.fit.checks import MAX_SAMPLES, MIN_SAMPLES
from testbed.fit.readers import words
from testbed.fit.readers.interleaving import takes_turns
from testbed.fit.readers.signals import Signal

CLEARLY_BETTER = 2.0  # the right reading has at most half the misfit of any other
_MAX_TRIALS = 24  # of signals and types; each may have two or three codings
_HEAD = 2**14
_COPY = 1e-3  # a copy of a capture differs from it only by rounding, even to 8 bits


@dataclass(frozen=True, eq=False)
class Trial:
    """An input x and an output y that follows it.

    misfit: the share of y that a polynomial in x leaves over, after alignment.
    difference: the share that one gain leaves over, sample for sample.
    """

    x: Signal
    y: Signal
    misfit: float
    difference: float

    @property
    def names(self) -> tuple[str, str]:
        """The names of the two signals."""
        return self.x.name, self.y.name


def readings(signals: list[Signal], label: str) -> list[Signal]:
    """The signals with their samples in memory, in every way that their numbers can be taken."""
    held = [_in_memory(each) for each in signals]
    # The low halves of 32-bit words would take both signs; if they do not, they are words too.
    if any(each.guess == "cs16" and _positive_words(each.load(MAX_SAMPLES)) for each in held):
        held = [each for each in held if each.guess != "cs32"]
    found = []
    for signal in held:
        ways = words.readings(signal, signal.load(MAX_SAMPLES), label)
        # Signed bytes in offset binary are the unsigned bytes that are on trial already.
        others = [each for each in held if each.name == signal.name and each is not signal]
        found += [w for w in ways if w is signal or not any(_same(w, each) for each in others)]
    return found


def channels_of(signals: list[Signal], others: Sequence[Signal] = ()) -> list[Signal]:
    """The two channels of each signal in which two take turns.

    Its own samples may show that, or a channel may be a copy of one of the `others`.
    """

    def is_copy(channel: Signal) -> bool:
        return any(_difference(channel.load(_HEAD), each.load(_HEAD)) < _COPY for each in others)

    found = []
    for signal in {each.guess: each for each in reversed(signals)}.values():  # in its first coding
        channels = signal.channels()
        if channels and (takes_turns(signal.load(MAX_SAMPLES)) or any(map(is_copy, channels))):
            found += channels
    return found


def tried(
    xs: list[Signal], ys: list[Signal], rates_hz: tuple[float | None, float | None]
) -> list[Trial]:
    """The pairs in which the output follows the input, the best first.

    rates_hz: of the input and the output, where they replace what the files say.
    """
    inputs, outputs = (_plausible(each if xs and ys else []) for each in (xs, ys))
    trials = []
    counts = [len({(each.name, each.guess) for each, _ in side}) for side in (inputs, outputs)]
    if counts[0] * counts[1] <= _MAX_TRIALS:
        for (x, a), (y, b) in product(inputs, outputs):
            ratio = rate_ratio(rates_hz[0] or x.sample_rate_hz, rates_hz[1] or y.sample_rate_hz)
            a = at_output_rate(a, ratio)
            if len(a) >= MIN_SAMPLES and (match := acquire(a, b)):
                error = misfit(a, b, match, slope=True) + 1e-9
                trials.append(Trial(x, y, error, _difference(a, b)))
    return sorted(trials, key=lambda each: each.misfit)


def without_copy(trials: list[Trial]) -> list[Trial]:
    """The trials, but for a channel that only repeats the other file and shows no amplifier."""
    for closest in sorted(trials, key=lambda each: each.difference)[:1]:
        others = [each for each in trials if each.names != closest.names]
        if closest.difference < min([_COPY, *(each.difference / 4 for each in others)]):
            return others
    return trials


def _in_memory(signal: Signal) -> Signal:
    samples = signal.load(MAX_SAMPLES + 1)  # one more shows that the file goes on
    return replace(signal, load=lambda count: samples[:count])


def _positive_words(samples: Array) -> bool:
    return bool(samples.real.any() and samples.imag.any() and samples.real.min() >= 0)


def _same(a: Signal, b: Signal) -> bool:
    return np.array_equal(a.load(MAX_SAMPLES), b.load(MAX_SAMPLES))


def _difference(a: Array, b: Array) -> float:
    a, b = a[: len(b)], b[: len(a)]
    with np.errstate(all="ignore"):  # bytes of the wrong type give NaN, which is under no limit
        return float(1 - abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real))


def _plausible(signals: list[Signal]) -> list[tuple[Signal, Array]]:
    """The readings worth comparing. Bytes read as the wrong type are wild, or white noise."""
    found = []
    for signal in signals:
        samples = signal.load(MAX_SAMPLES)
        if len(samples) < MIN_SAMPLES or not np.isfinite(samples).all():
            continue
        if signal.guess and samples[0].imag and (samples.imag == samples[0].imag).all():
            continue  # the empty upper halves of wider words
        sizes = np.abs(samples[samples != 0])
        if (
            len(sizes)
            and 1e-30 < sizes.max() < 1e30
            and np.quantile(sizes, 0.995) > 1e-6 * sizes.max()
        ):
            powers = density(samples / sizes.max(), 64)[1]
            found.append((signal, samples, db(powers).mean() - db(powers.mean())))
    coloured = any(flatness_db < -3 for *_, flatness_db in found)
    return [
        (s, z) for s, z, flatness_db in found if not (s.guess and coloured and flatness_db > -1)
    ]
