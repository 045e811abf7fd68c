"""How far the real amplifier's ACLR after predistortion may fall short of the model's.

The predistorter is learnt on the model, so the model cannot show its own error. Two errors are
estimated here, and their leakage is added to the predicted one. The method is ours.

1. Noise and missing terms. A larger model is fitted to what the first one left over, and is given
   the predistorted waveform. Its output counts with 3 dB to spare.
2. The response in the adjacent channels, where the predistorter sends its correction and the
   capture had no input. It is taken to go on bending as it does within the channel.
"""

from itertools import product

import numpy as np

from testbed.base.arrays import Array, amplitude, db
from testbed.dsp import gmp
from testbed.dsp.predistorter import limit_magnitude
from testbed.dsp.spectrum import Channel
from testbed.fit.fitting import Fit

REACH = 6  # of the terms below, in samples
_FILTER = gmp.terms_of((s, s, 0) for s in range(-REACH, REACH + 1))
_CURVE = gmp.memoryless((1, 2, 3, 4, 6, 8, 10))
_MEMORY = gmp.terms_of(
    (s, s + d, p) for s, d, p in product(range(-2, 3), (-1, 0, 1), (2, 4)) if s or d
)
_TERMS = np.vstack([_FILTER, _CURVE, _MEMORY])
_RIDGE = 5e-6
_SPARE_DB = 3.0
_BLOCK, _MAX_BLOCKS, _LOUDEST = 64, 512, 16
_MAX_JUDGED = 2**15
_GROWTH = 12.0  # a parabola's value mid-way in the adjacent channel, over its rms in the channel
_UNKNOWN = (0.05, 0.35)  # the least and the most error of the response there: 3° and 20°


def least_aclr_db(fit: Fit, channel: Channel, sent: Array, predicted: Array) -> float | None:
    """An estimated lower bound on the ACLR in dB that the real amplifier gives for `sent`.

    sent: the predistorted waveform, (N + 2 `REACH`,). predicted: the model's output for its middle,
    (N,). None if the adjacent channels exceed the sample rate.
    """
    if (correction_db := channel.aclr_db(sent[REACH:-REACH])) is None:
        return None
    v, y, error, used = _blocks(fit)
    left_over = gmp.equations(_TERMS, v, error, used).solve(_RIDGE)
    missed = amplitude(_SPARE_DB) * gmp.evaluate(_TERMS, left_over, sent / fit.amplifier.peak)
    seen_db = min(channel.aclr_db(each) or 0.0 for each in (predicted, predicted + missed))

    # The curve is fitted beside the filter, so that distortion does not pass for ripple.
    taps = gmp.equations(np.vstack([_FILTER, _CURVE]), v, y, used).solve(1e-9)[: len(_FILTER)]
    x = fit.pair.x[max(np.abs(fit.pair.x).argmax() - _MAX_JUDGED // 2, 0) :][:_MAX_JUDGED]
    ripple = channel.evm(x[REACH:-REACH], gmp.evaluate(_FILTER, taps, x))
    unknown = np.clip(_GROWTH * ripple, *_UNKNOWN)
    return -float(db(10 ** (-seen_db / 10) + unknown**2 * 10 ** (-correction_db / 10)))


def _blocks(fit: Fit) -> tuple[Array, Array, Array, Array]:
    """Blocks of the captures, at every drive level and at the highest ones.

    The input over its peak, (K, B + 2 `REACH`); then the output, the model's error and which
    samples are used, each (K, B).
    """
    x, y, used = fit.pair.x, fit.pair.y, fit.pair.used
    margin = max(REACH, gmp.reach(fit.terms))
    n = np.arange(margin, len(x) - margin - _BLOCK + 1, _BLOCK)[:, None] + np.arange(_BLOCK)
    levels = (np.abs(x[n]) * used[n]).max(axis=1)
    ranked = np.argsort(-levels)[: np.count_nonzero(levels)]
    n = n[np.union1d(ranked[:_LOUDEST], ranked[:: len(ranked) // _MAX_BLOCKS + 1])]
    wide, near = (x[n[:, :1] + np.arange(-m, _BLOCK + m)] for m in (margin, REACH))
    error = y[n] - fit.predict(wide.ravel()).reshape(wide.shape)[:, margin:-margin]
    return limit_magnitude(near / fit.amplifier.peak, 1.0), y[n], error, used[n]
