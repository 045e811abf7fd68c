"""Short spectra of an array's captures, without bursts and spurs, and the bins that hold signal.

The frames are those of Welch, "The use of fast Fourier transform for the estimation of power
spectra" (1967). All antennas are treated alike, so no step changes a signal's spatial signature.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre
from scipy import fft, special

from testbed.base.arrays import Array, power
from testbed.base.errors import InputError

FEWEST_SAMPLES = 1024
DC_LEFT = 10**-4.5  # the most power that a receiver's DC is taken to keep after its correction
_ENVELOPE = 4  # the degree of a spur's envelope, which allows for an error in its frequency
_FULL_SCALE = 0.95  # correcting a clipped capture moves its flat tops a little
_FALSE_ALARM = 1e-9  # of each bin, and of each block of bins
_COMPARED = 16  # antennas, at most, whose coherence picks the bins
_IMAGE, _SKIRT = 1e-3, 1e-5  # below these shares of its mirror or of the peak, a bin is an artefact


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """The frames that no burst has touched.

    values: (L, M, F) for L bins in the FFT's order. A frame's squares sum to its power.
    capture: (F,) which capture each frame is from.
    cut: the share of all frames that were left out as bursts.
    clipped: (M,) the share of these frames' samples that reach the ADC's full scale.
    has_dc: whether the line at the carrier was too strong to be the receivers' own, and was kept.
    """

    values: Array
    capture: Array
    cut: float
    clipped: Array
    has_dc: bool


def spectrogram(captures: Sequence[Array], spurs: Array, may_keep_dc: bool) -> Spectrogram:
    """The frames of (M, N) captures, less DC and the tones at `spurs`, in cycles per sample."""
    shortest = min(y.shape[1] for y in captures)
    if shortest < FEWEST_SAMPLES:
        raise InputError(f"a capture needs at least {FEWEST_SAMPLES} samples, not {shortest}")
    size = min(2 ** int(np.log2(shortest / 16)), 2048)
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32) ** 2
    quiet = _quiet_frames([power(_frames(y, window).T) for y in captures], len(captures[0]))
    used = [(y, q, _weights(q, window, y.shape[1])) for y, q in zip(captures, quiet, strict=True)]
    used = [each for each in used if each[1].any()]
    at_dc = min(np.median(power(_tones(y, np.zeros(1), w) * w**0.5)) / w.mean() for y, _, w in used)
    has_dc = bool(may_keep_dc and at_dc > DC_LEFT)
    lines = np.r_[spurs[np.abs(spurs) * shortest > 0.5], [0.0] * (not has_dc)]
    frames = [_frames(y - _tones(y, lines, w), window)[:, q] for y, q, w in used]
    tops = sum((np.maximum(abs(y.real), abs(y.imag)) > _FULL_SCALE) @ w for y, _, w in used)
    return Spectrogram(
        values=np.ascontiguousarray(np.concatenate(frames, axis=1).transpose(2, 0, 1)),
        capture=np.repeat(np.arange(len(frames)), [each.shape[1] for each in frames]),
        cut=1 - float(np.concatenate(quiet).mean()),
        clipped=np.asarray(tops) / sum(w.sum() for _, _, w in used),
        has_dc=has_dc,
    )


def _frames(y: Array, window: Array) -> Array:
    """(M, F, L) spectra of frames that overlap by half."""
    size = len(window)
    scaled = window / np.sqrt(size * window @ window)
    return fft.fft(sliding_window_view(y, size, axis=1)[:, :: size // 2] * scaled)


def _quiet_frames(powers: list[Array], antennas: int) -> list[Array]:
    """For each capture's (L, F) powers, which frames are like the quietest quarter of all.

    Each bin is compared with its own median, so a burst shows beside a much stronger signal.
    """
    joined = np.concatenate(powers, axis=1)
    scores = np.mean(joined / (np.median(joined, axis=1, keepdims=True) + 1e-30), axis=0)
    chance = np.sqrt(2 / (len(joined) * min(antennas, 2)))  # a signal is the same on all antennas
    quiet = scores <= np.quantile(scores, 0.25) * (1.05 + 5 * chance)
    return np.split(quiet, np.cumsum([each.shape[1] for each in powers])[:-1])


def _weights(quiet: Array, window: Array, samples: int) -> Array:
    """(samples,) the sum of the quiet frames' windows."""
    weights, half = np.zeros(samples, np.float32), len(window) // 2
    for frame in np.flatnonzero(quiet):
        weights[frame * half : (frame + 2) * half] += window
    return weights


def _tones(y: Array, frequencies: Array, weights: Array) -> Array:
    """(M, N) the weighted least-squares fit to y of tones with slowly changing envelopes.

    Subtracting it takes out only about two of the capture's N bins on each side of a tone.
    """
    if not len(frequencies):
        return np.zeros_like(y)
    samples = y.shape[1]
    envelopes = legendre.legvander(np.linspace(-1, 1, samples), _ENVELOPE).T
    carriers = np.exp(2j * np.pi * np.outer(frequencies, np.arange(samples)))
    basis = (carriers[:, None] * envelopes).reshape(-1, samples)
    weighted = basis.conj().T * weights[:, None]
    fit = y @ weighted @ np.linalg.pinv(basis @ weighted, 1e-10, hermitian=True)
    return np.asarray(fit @ basis, np.complex64)


def coherent_bins(values: Array) -> Array:
    """(L,) which bins of an (L, M, F) spectrogram hold something that the antennas share.

    Receivers' noises are independent, whatever their levels and spectra, so the test is on the sum
    of the squared coherences: see Leshem and van der Veen, "Multichannel detection of Gaussian
    signals with uncalibrated receivers" (2001). Single bins are tried first, for tones, and then
    ever wider blocks of the rest, for wide signals that lie under the noise.
    """
    bins, antennas, frames = values.shape
    some = values[:, np.linspace(0, antennas - 1, min(antennas, _COMPARED)).round().astype(int)]
    some = some / np.sqrt(power(some) + 1e-30)[..., None]
    rows, columns = np.triu_indices(some.shape[1], 1)
    coherence = (some @ some.conj().mT)[:, rows, columns] / frames
    limit = special.gammainccinv(len(rows), _FALSE_ALARM)
    found = np.zeros(bins, bool)
    for width in (1, 8, 64):
        count = np.maximum((~found).reshape(-1, width).sum(axis=1), 1)
        mean = (coherence * ~found[:, None]).reshape(-1, width, len(rows)).sum(axis=1)
        squares = np.minimum(np.abs(mean / count[:, None]) ** 2, 1 - 1e-6)
        # Of noise, each of these terms is exponential with a mean of 1.
        terms = -np.log1p(-squares) * (independent(frames, count) - 1)[:, None]
        found |= np.repeat(terms.sum(axis=1) > limit, width)
    return found


def independent(frames: int, bins: Array | int) -> Array:
    """How many independent snapshots of noise so many frames of neighbouring bins are worth."""
    return np.asarray(frames / 1.06 * np.maximum(1, (np.asarray(bins) + 0.9) / 1.95))


def artefacts(density: Array) -> Array:
    """Which of the (L,) powers may be a stronger signal's image, or its phase noise."""
    mirror = np.roll(density[::-1], 1)
    return np.asarray(density < np.maximum(_IMAGE * mirror, _SKIRT * density.max()))
