"""From the observation receivers' captures of one amplifier to its curve and its predistorter.

Model: receiver j gets gⱼ ∗ f(u) + noise, where u goes to the DAC, f is the amplifier and gⱼ is the
link's linear filter. `dsp.combine` estimates f(u) from all receivers, `dsp.polynomial` fits and
inverts f, and `dsp.refine` improves the inverse by iterative learning control. Each of those cites
its source. The rules here for when to refine and when to stop are ours.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, power
from testbed.config.procedure import Procedure
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import Chain, Reception, Sounding
from testbed.dsp.combine import Observation, link_shapes, observe
from testbed.dsp.paper import fit_cubic
from testbed.dsp.pilots import make_band
from testbed.dsp.polynomial import Curve, fit_curve, invert
from testbed.dsp.predistorter import Predistorter
from testbed.dsp.refine import MEMORY, MEMORYLESS, TrainingRecord, learn, refine
from testbed.dsp.separate import Trouble
from testbed.dsp.skirts import skirt_response, undo

LINEAR = 1e-6  # distortion that is no larger than the DAC's own rounding
ROUNDS = 8
_EXPANDS = 1.06  # an amplifier's highest gain over its first, from which on it has a dip
_SPUR_RESIDUE = 1e-5  # what repairing a burst may leave of a spur, over the signal
_BYPASSED = 1e-3  # an amplifier's usual distortion, which is missing from what leaks past it
_REMEMBERED = 5  # rounds that a refinement learns from
Item = TypeVar("Item")
Result = TypeVar("Result")


def for_each(job: Callable[[Item], Result], items: Mapping[int, Item]) -> dict[int, Result]:
    """`job` of every antenna's item, on all cores if there are enough of them.

    It pays only for long least-squares fits; short NumPy calls lose more in passing the GIL.
    """
    if len(items) < 16:
        return {m: job(item) for m, item in items.items()}
    with ThreadPoolExecutor(os.cpu_count(), "estimate") as pool:
        return dict(zip(items, pool.map(job, items.values()), strict=True))


@dataclass(frozen=True, eq=False)
class Round:
    """One pilot as `sent` to the DAC, and as `seen` over the air with these link `gains`."""

    sent: Array
    seen: Observation
    gains: Mapping[int, complex]


def intact(reception: Reception) -> Array:
    """(R,) True for the captures that neither clipped nor lost samples."""
    return reception.receivers["trouble"] & (Trouble.CLIPPED | Trouble.SLIPPED) == 0


def usable_spectra(reception: Reception, kappa: Array) -> tuple[Array, Array, Array]:
    """(R,) the usable captures, (R, N) spectra without compression, and (R,) the gain it took.

    An antenna's own receiver may pick it up from before the amplifier, so that one is not usable.
    """
    factor = kappa[reception.links["rx"]]
    lost = np.abs(factor) * reception.receivers["peak"] ** 2
    mean = reception.spectra[:, 0]
    if factor.any():
        mean = mean + factor[:, None].astype(np.complex64) * reception.spectra[:, 2]
    others = reception.links["rx"] != reception.tx
    return intact(reception) & others & (lost <= MOST_COMPRESSION), mean, lost


def observe_one(reception: Reception, kappa: Array, occupancy: float) -> Round | None:
    """One antenna's output, combined from its observation receivers; None if none is usable."""
    good, mean, lost = usable_spectra(reception, kappa)
    if not good.any():
        return None
    band, x = make_band(len(reception.x), occupancy), reception.x
    burst = reception.receivers["trouble"] & Trouble.BURST > 0
    residue, links = _SPUR_RESIDUE * burst, reception.links
    if reception.leakage is not None:
        residue += _BYPASSED * reception.leakage[links["rx"]] / np.abs(links["gain"]) ** 2
    flaws = (0.03 * lost[good]) ** 2, residue[good]
    shape = link_shapes(band, x, mean[good])
    seen = observe(band, x, mean[good], reception.spectra[good, 1], shape, *flaws)
    gains = dict(zip(reception.links["rx"][good].tolist(), shape[:, 0].tolist(), strict=True))
    return Round(reception.sent, seen, gains)


def observe_all(sounding: Sounding, kappa: Array, occupancy: float) -> dict[int, Round]:
    """The output of every antenna that has a usable capture, by antenna."""
    found = {m: observe_one(each, kappa, occupancy) for m, each in sounding.receptions.items()}
    return {m: seen for m, seen in found.items() if seen}


def rough_curve(observed: Round) -> Curve:
    """A curve of few terms: enough to see where the amplifier saturates."""
    seen = observed.seen
    return fit_curve(seen.x, seen.y, seen.nuisance(), most=6, knots=(0.25, 0.5))


def fit_noise(observed: Round, curve: Curve) -> float:
    """The noise in a fitted curve, over the signal: about that of two tones for each term."""
    seen = observed.seen
    return float(
        2 * len(curve.coefficients) / len(seen.band.bins) * power(seen.null) / power(seen.x)
    )


def fit_chain(observed: Round, settings: Procedure) -> tuple[Chain, bool]:
    """The chain that inverts a memoryless fit, and whether that fit leaves more to learn."""
    seen, nuisance = observed.seen, observed.seen.nuisance()
    curve, drive = fit_curve(seen.x, seen.y, nuisance, cyclic=True), float(np.abs(seen.x).max())
    fitted, noise, signal = curve(seen.x), float(power(seen.null)), float(power(seen.x))
    left = float(power(replace(seen, y=seen.y - fitted + seen.x).error)) - noise
    noisy = fit_noise(observed, curve) > 4 * LINEAR
    more = noisy or left > max(LINEAR * signal, noise / 3) or settings.predistortion == "memory"
    chain = Chain(curve, invert(curve, settings.headroom_db, settings.lut_size), drive)
    along = abs(np.vdot(seen.x, fitted)) ** 2 / (signal * power(fitted) * len(fitted) ** 2)
    if 1 - along < LINEAR:
        chain = replace(chain, predistorter=Predistorter.unit(drive))
    return (chain.plain(), False) if settings.predistortion == "none" else (chain, more)


def paper_chain(
    reception: Reception, kappa: Array, settings: Procedure, coupling: Array | None
) -> Chain | None:
    """The paper's cubic, from every receiver's capture; `coupling` is h[rx, tx] if it is known."""
    good, mean, _ = usable_spectra(reception, kappa)
    rx = reception.links["rx"]
    good &= reception.links["phased"] > 0
    if coupling is not None:
        good &= coupling[rx, reception.tx] != 0
    if not good.any():
        return None
    h = None if coupling is None else coupling[rx[good], reception.tx]
    x = reception.x.astype(complex)
    curve, first = fit_cubic(x, fft.ifft(mean[good], norm="ortho"), h)
    lut = invert(curve, settings.headroom_db, settings.lut_size)
    chain = Chain(curve, lut, float(np.abs(x).max()), 1 / first)
    return chain.plain() if settings.predistortion == "none" else chain


@dataclass(frozen=True, eq=False)
class Training:
    """One predistorter on its way through iterative learning control (ILC) over the air.

    Every round plays a pilot that the predistorter has not seen, so a larger model is kept only
    if it is better over the air. The first round with something to learn is played again with a
    dither, which shows the response beside the band.

    chain: with the memoryless predistorter. current: to be sounded next; None when done.
    best, least: the best so far, and its error. skirts: the response beside the band, if known.
    """

    chain: Chain
    sizes: tuple[int, ...]
    current: Predistorter | None
    best: Predistorter
    least: float = np.inf
    rounds: tuple[Round, ...] = ()
    turns: int = 0
    skirts: Array | None = None

    @classmethod
    def begin(cls, chain: Chain, predistortion: str) -> "Training":
        """`predistortion` is the setting of that name."""
        choices = {"memoryless": MEMORYLESS, "memory": MEMORY}
        sizes = choices.get(predistortion, MEMORYLESS + MEMORY)
        return cls(chain, sizes, chain.predistorter, chain.predistorter)

    def after(self, observed: Round | None) -> "Training":
        """Judge the predistorter that was just sounded, and make the next."""
        current = self.current
        if not observed or not current:
            return replace(self, current=None)
        noise, signal = float(power(observed.seen.null)), float(power(observed.seen.x))
        left = max(float(power(observed.seen.error)) - noise, 0) + noise / 4
        forced = self.sizes == MEMORY and self.best.kind != "memory"
        rounds = (*self.rounds, observed)[-_REMEMBERED:]
        state = replace(self, current=None, rounds=rounds, turns=self.turns + 1)
        if forced or left < self.least * (
            1.1 if current.kind == self.best.kind == "memory" else 0.8
        ):
            state = replace(state, best=current, least=left)
        idle = current.kind != "memory" and not forced
        stalled = state.turns > _REMEMBERED and not left < 0.8 * self.least
        if (
            state.turns == ROUNDS
            or stalled
            or (idle and left < max(3 * LINEAR * signal, noise / 3))
        ):
            return state
        if idle and self.sizes == MEMORYLESS + MEMORY and self.chain.curve.expansion() > _EXPANDS:
            # The inverse of a dip is so wide that the TX filter spoils it, which memory taps undo.
            # That gains 2 dB, too little for one noisy round to show.
            return replace(state, current=state.refined(MEMORY)[0], sizes=MEMORY)
        # The smallest model with memory tells, at a tenth of the cost, if a larger one can help.
        candidate, remaining = state.refined(self.sizes[:2] if idle else self.sizes)
        if idle and candidate.kind == "memory":
            candidate, remaining = state.refined()
        return state if idle and remaining > 0.7 else replace(state, current=candidate)

    def dithered(self, observed: Round) -> "Training":
        """Two soundings of one pilot have the same distortion, so they differ by the dither's."""
        state = self.recalling(observed)
        return replace(state, current=state.refined()[0])

    def recalling(self, observed: Round) -> "Training":
        """Take in a round without judging it. Only a dither repeats a pilot."""
        if not self.rounds or not np.array_equal(self.rounds[-1].seen.x, observed.seen.x):
            return replace(self, rounds=(*self.rounds, observed)[-_REMEMBERED:])
        plain, curve = self.rounds[-1], self.chain.curve
        old, new = plain.seen, observed.seen
        expected = curve(observed.sent) - curve(plain.sent)
        skirts = skirt_response(old.band, expected, new.error - old.error, new.null + old.null)
        return replace(self, skirts=skirts)

    def refined(self, sizes: tuple[int, ...] = ()) -> tuple[Predistorter, float]:
        """The predistorter that the rounds call for, and the error that it should leave."""
        chain = self.chain
        return refine(chain.predistorter, chain.curve, list(self._records()), sizes or self.sizes)

    def _records(self) -> Iterable[TrainingRecord]:
        for each in self.rounds:
            observed = np.array([each.seen.error, each.seen.null])
            error, null = observed if self.skirts is None else undo(self.skirts, observed)
            x, sent = each.seen.x.astype(complex), each.sent.astype(complex)
            yield learn(self.chain.curve, x, sent, error, float(power(null)))
