"""Crest factor reduction of a whole waveform, to a stated PAPR."""

import warnings
from collections.abc import Callable
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from testbed.base.arrays import Array, amplitude, power
from testbed.base.errors import InputError
from testbed.dsp.crest_pulses import Canceller
from testbed.dsp.predistorter import limit_magnitude

MOST_SAMPLES = 2**24  # in a row
NARROWEST = 0.001  # channel, as a share of the sample rate
_STAGES = 100
_SLACK_DB, _GOOD_EVM = 0.18, 0.028  # the PAPR gives way by so much, if the EVM would exceed this
_FAIR_EVM = 0.0299  # peaks between samples give way too, if that keeps the EVM within this
_LONGEST_SOLVED = 2**17  # samples; the EVM of longer OFDM varies little, and stays under 3%
_POOR_EVM, _USELESS_EVM = 0.08, 0.5  # 3GPP's base stations may have 8% with 64-QAM
_OUTSIDE = 0.05  # of the power: more is not leakage, but a signal that is not in the channel
_SILENCE = 0.01  # of the mean power


def reduce_crest(x: ArrayLike, papr_db: float = 7.5, occupancy: float | None = None) -> Array:
    """Lower the peaks of (N,) or (M, N) cyclic samples to `papr_db` above their mean power.

    Each peak, on a sample or between two, loses a pulse that lies within the channel: Hemphill
    and others, "Peak cancellation crest factor reduction reference design", Xilinx XAPP1033 (2007).
    That costs EVM, about 2.7% for OFDM at 7.5 dB, and next to no ACLR. The signal's own leakage
    stays. The result has the shape and the scale of x, so scale it up to use the room gained.

    Each row is held to its own mean power, which leaves out the silence between bursts. A row that
    meets the target comes back unchanged. The result is complex64 for single precision, and
    complex128 for double. Raises `InputError` if the target cannot be reached, and warns if the
    EVM exceeds 8%.

    x: finite, with N up to 2²⁴. Pad a signal that is sent once with 64 / `occupancy` zeros at
        each end, or a pulse near one end wraps round to the other. Beyond ±0.42 of the sample
        rate, peaks between samples depend on the DAC's filter, and may stay 1 dB higher or more.
    papr_db: above 0. A row whose EVM would exceed 2.8% is left up to 0.2 dB higher. Where it keeps
        the EVM within 3%, only the samples meet that, and peaks between them may be 1 dB higher.
    occupancy: the width of the channel around 0 Hz, as a share of the sample rate, from 0.001 to
        1. It warns if over 5% of the power is outside. None is the band that holds 99% of each
        row's power, which may be off centre.
    """
    remarks: list[str] = []
    y = reduced(x, papr_db, occupancy, remarks.append, _SLACK_DB)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return y


def reduced(
    x: ArrayLike,
    papr_db: float,
    occupancy: float | None,
    warn: Callable[[str], None],
    slack_db: float = 0.0,
) -> Array:
    """`reduce_crest`, whose PAPR gives way by `slack_db`. `warn` hears of the worst row."""
    if not (_is_number(papr_db) and 0 < papr_db <= 100):
        raise InputError(f"papr_db is a number above 0 and up to 100, not {papr_db!r:.40}")
    if occupancy is not None and not (_is_number(occupancy) and NARROWEST <= occupancy <= 1):
        raise InputError(
            f"occupancy is a share of the sample rate, from {NARROWEST} to 1, not {occupancy!r:.40}"
        )
    y, papr_db, evm, outside = _copy(x), float(papr_db), 0.0, 0.0
    for number, row in enumerate(np.atleast_2d(y)):
        if not row.any():
            continue
        scale = float(np.abs(row.view(row.real.dtype)).max())
        unit = (row.astype(complex) / scale).astype(np.complex64)
        width, centre, stray = _channel(unit, occupancy)
        canceller, sounding = Canceller(width, centre), _sounding(unit, width)
        for target_db in papr_db, papr_db + slack_db:
            if (found := _change(unit, sounding, canceller, target_db)) is None:
                whose = f" of row {number}" if y.ndim > 1 else ""
                cause = f", which {stray:.0%} of the power is outside" if stray > _OUTSIDE else ""
                raise InputError(
                    f"the PAPR{whose} cannot be brought to {papr_db:g} dB within a channel "
                    f"{width:.3g} of the sample rate wide{cause}; raise papr_db"
                )
            change, cost = found, _evm(found, unit)
            if cost <= _GOOD_EVM or not slack_db:
                break
        if slack_db and stray < _OUTSIDE and _FAIR_EVM < cost < 1.3 * _FAIR_EVM:
            least = _least_change(unit, sounding, width, centre, target_db)
            if least is not None and _evm(least, unit) <= _FAIR_EVM:
                change, cost = least, _evm(least, unit)
        if cost:
            row += scale * change.astype(row.dtype)
            evm, outside = max(evm, cost), max(outside, stray)
    if outside > _OUTSIDE:
        warn(
            f"{outside:.0%} of the power lies outside the central {occupancy:g} of the sample "
            "rate, where the error goes; occupancy=None follows the signal's own band"
        )
    if evm > _POOR_EVM:
        warn(f"a PAPR of {papr_db:g} dB costs an EVM of {evm:.1%}; a higher papr_db costs less")
    return y


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _copy(x: ArrayLike) -> Array:
    """The samples as a new complex array, once they have been checked."""
    try:
        given = np.asarray(x)
    except (TypeError, ValueError):
        given = np.array(None)
    if given.dtype.kind not in "iufc":
        raise InputError("samples must be numbers, in rows of equal length")
    if given.ndim not in (1, 2) or given.shape[-1] > MOST_SAMPLES:
        raise InputError(
            f"samples must have shape (N,) or (M, N), with N up to {MOST_SAMPLES}, "
            f"not {given.shape}"
        )
    if given.ndim == 2 and len(given) > max(given.shape[1], 1024):
        raise InputError(f"time runs along each row, so transpose samples of shape {given.shape}")
    if not (finite := np.isfinite(given)).all():
        at = ", ".join(map(str, np.unravel_index(finite.argmin(), given.shape)))
        raise InputError(f"samples must be finite, but x[{at}] is {given.flat[finite.argmin()]}")
    return given.astype(np.result_type(given, np.complex64), order="C")


def _channel(x: Array, occupancy: float | None) -> tuple[float, float, float]:
    """The width and the centre of the pulses' band, and the share of x's power outside it."""
    frequency = fft.fftshift(fft.fftfreq(len(x)))
    shares = fft.fftshift(np.abs(fft.fft(x)).astype(float) ** 2)
    shares /= shares.sum()
    if occupancy is None:
        low, high = frequency[np.searchsorted(np.cumsum(shares), [0.005, 0.995])]
        width, centre, outside = high - low, (high + low) / 2, 0.0
    else:
        width, centre, outside = occupancy, 0.0, shares[np.abs(frequency) > occupancy / 2].sum()
    return float(max(width, NARROWEST, 1 / len(x))), float(centre), float(outside)


def _sounding(x: Array, width: float) -> Array:
    """(N,) False in the gaps between bursts, which last longer than a fade of the signal does."""
    quiet = np.abs(x) ** 2 < _SILENCE * power(x)
    length = 2 * int(min(max(4 / width, 16), len(x) / 2)) + 1
    return ~ndimage.grey_opening(quiet, size=length, mode="wrap")


def _change(x: Array, sounding: Array, canceller: Canceller, papr_db: float) -> Array | None:
    """What to add to x, (N,), for no peak to exceed `papr_db`; None if that was not found."""
    y, reach = x, canceller.reach
    for _ in range(_STAGES):
        level = np.sqrt(np.mean(np.abs(y[sounding]) ** 2, dtype=float)) * amplitude(papr_db)
        around = np.pad(y, reach, "wrap")
        if not canceller.cancel(around, float(level)):
            return y - x
        y = around[reach:-reach]
        if _evm(y - x, x) > _USELESS_EVM:
            break
    return None


def _least_change(
    x: Array, sounding: Array, width: float, centre: float, papr_db: float
) -> Array | None:
    """The smallest change within the channel that brings the samples of x down to `papr_db`.

    It has about a tenth less EVM than pulses give, but is slow, and blind between samples. So it is
    None for a long or a wide signal, and if it does not settle. The problem is that of Aggarwal and
    Meng, "Minimizing the peak-to-average power ratio of OFDM signals using convex optimization"
    (2006), solved here by accelerated gradient steps on its dual.
    """
    if len(x) > _LONGEST_SOLVED or width > 1 / 3:
        return None
    inside = np.abs((fft.fftfreq(len(x)) - centre + 0.5) % 1 - 0.5) < 0.49 * width
    push = ahead = np.zeros_like(x)
    for step in range(4 * _STAGES):
        y = x - fft.ifft(fft.fft(ahead) * inside)
        level = float(np.sqrt(power(y[sounding])) * amplitude(papr_db))
        if step > 30 and np.abs(y).max() < 1.001 * level:
            return np.asarray(y - x)
        before, push = push, ahead + y - limit_magnitude(ahead + y, level)
        ahead = push + step / (step + 3) * (push - before)
    return None


def _evm(change: Array, x: Array) -> float:
    return float(np.sqrt(power(change) / power(x)))
