"""The figures of a calibration, each with a statement of whether it could be resolved.

A measured amplitude a with error variance v has the unbiased power |a|² − v, and the upper bound
(|a| + k √v)² at k standard errors. How the figures and their bounds are composed is ours.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from testbed.base.arrays import Array, power
from testbed.calibration import Calibration
from testbed.control.confidence import bound_sigmas
from testbed.control.estimate.amplifier import Round
from testbed.control.estimate.front_end import Leftover
from testbed.control.thresholds import BIAS_SIGMAS
from testbed.control.values import Coefficients, Quality, Roster
from testbed.dsp.image import ACROSS_BAND
from testbed.dsp.metrics import Figure, linearity

_ROUNDING = 1 / (6 * 2048**2)  # the power of a 12-bit DAC's rounding


def level(
    value: Array | complex, variance: Array | float, reference: float = 1.0, floor: float = 0.0
) -> Figure:
    """The power of a measured amplitude, or of the largest of several, over `reference`.

    `floor` is the power, on that scale, of other errors that an instrument would take for it.
    """
    most = np.max(np.abs(value) + BIAS_SIGMAS * np.sqrt(variance)) ** 2 / reference + 1e-12
    margin = (1 + np.sqrt(floor / most)) ** 2
    return Figure.resolve(np.max(np.abs(value) ** 2 - variance) / reference, most, margin)


def worst_image(terms: Array, variance: Array, floor: float = 0.0) -> Figure:
    """The highest power in the band of an image with these terms. `floor` is as in `level`."""
    return level(ACROSS_BAND @ terms, ACROSS_BAND**2 @ variance, floor=floor)


def quality(
    rounds: Mapping[int, Sequence[Round]], left: Leftover, calibration: Calibration, roster: Roster
) -> dict[int, Quality]:
    """Each antenna's figures from repeats of one pilot, at the level of a `calibration`."""
    found, weights = {}, calibration.weights
    for m, repeats in rounds.items():
        seen = [each.seen for each in repeats]
        precision = np.array([1 / power(each.null) for each in seen])
        y, null = (
            precision @ [getattr(s, key) for s in seen] / precision.sum() for key in ("y", "null")
        )
        signal = float(power(seen[0].x) * abs(weights[m]) ** 2)
        hidden = _leaked(m, repeats[0], calibration, roster) + seen[0].receiver_distortion
        mean = replace(seen[0], y=y, null=null, receiver_distortion=hidden)
        shown = linearity(mean, calibration.occupancy, _ROUNDING / signal)
        alpha, variance = left.tx_image[m], left.tx_image_variance[m]
        estimate, band = max(np.sum(np.abs(alpha) ** 2 - variance), 0), seen[0].band
        most = np.sum((np.abs(alpha) + BIAS_SIGMAS * np.sqrt(variance)) ** 2) + 1e-12
        nmse, pure = shown.with_image(estimate, most), Figure.resolve(estimate, most)
        # A user's signal has distortion at 0 Hz and along its image too, as much in each dimension
        # as on one of the pilot's tones.
        beneath = shown.distortion / len(band.bins)
        rounding = 2 * _ROUNDING / signal / len(band.bins)  # which counts most at the band's edges
        among = 1 + np.log(len(rounds)) / BIAS_SIGMAS**2  # as seldom wrong for all as for one
        image = worst_image(alpha, among * variance, (beneath / 2 + rounding) * band.terms)
        # Links were measured from the pilot, so the carrier is on the pilot's scale too.
        carrier = level(left.tx_carrier[m], left.tx_carrier_variance[m], power(seen[0].x), beneath)
        distortion = shown.with_image()
        found[m] = Quality(nmse, distortion, shown.leakage, image, pure, carrier, shown.noise)
    return found


def _leaked(antenna: int, heard: Round, calibration: Calibration, roster: Roster) -> float:
    """The relative power of the predistortion that reaches the observers past the amplifier.

    Learning takes it for distortion and cancels it at the receivers, so it is radiated unseen.
    """
    rx, gain = list(heard.gains), np.abs(list(heard.gains.values()))
    share = heard.seen.shares**2 @ (roster.leakage[rx, antenna] / gain**2)
    if not share:
        return 0.0
    x = heard.seen.x * abs(calibration.weights[antenna])
    sent = calibration.predistorters[antenna](x)
    bent = 1 - abs(np.vdot(x, sent)) ** 2 / (np.vdot(x, x) * np.vdot(sent, sent)).real
    # The links' gains are from the pilot, so they hold the calibration's weight too.
    return float(share * abs(calibration.weights[antenna]) ** 2 * max(bent, 0))


def power_change(after: Round, before: Round) -> float:
    """The output power of one round over another's, on the links that both have; else NaN."""
    shared = [rx for rx in after.gains if rx in before.gains]
    ours, theirs = (sum(abs(each.gains[rx]) ** 2 for rx in shared) for each in (after, before))
    return float(ours / theirs) if shared else np.nan


def errors(residual: Coefficients) -> Array:
    """(M,) the mean square distance of t / r from 1 across the band, as it was measured."""
    return np.mean(np.abs(residual.c[:, None] * residual.response - 1) ** 2, axis=1)


def reciprocity_errors(residual: Coefficients, extra: Array | float = 0.0) -> dict[int, Figure]:
    """By antenna: what a calibration leaves of t / r, from passes through it.

    The reference has none. Nor has an antenna of which only a magnitude is known, unchecked.
    `extra` is (M,) further error power that the passes could not show.
    """
    seen, uncertainty = errors(residual), residual.uncertainty
    sigmas = bound_sigmas(int(np.count_nonzero(uncertainty.scatter)), residual.scatter.freedom)
    bounds = (np.sqrt(seen) + sigmas * np.sqrt(uncertainty.scatter)) ** 2
    bounds += BIAS_SIGMAS**2 * uncertainty.bias + residual.unresolved + extra
    alone = {group[0] for group in residual.groups if len(group) == 1}
    return {
        m: Figure.resolve(seen[m] - uncertainty.scatter[m], bounds[m])
        for m in np.flatnonzero((residual.c != 0) & (uncertainty.scatter > 0)).tolist()
        if residual.loop_closed[m] or m not in alone
    }
