"""What an amplifier's third-order term shows of the receivers and the boards that it passes.

The term is the amplifier's own, so it is the same on all of its links. It seems larger at a
receiver that compresses, as in `dsp.compression`. It seems smaller by the share ℓ of a link that
leaks past the amplifier within a board: b = β (1 − ℓ). Both uses are ours.
"""

from collections.abc import Sequence

import numpy as np

from testbed.base.arrays import Array
from testbed.control.estimate.amplifier import intact, usable_spectra
from testbed.control.values import Reception, Sounding
from testbed.dsp import compression
from testbed.dsp.pilots import make_band

_CROSSTALK_PRODUCTS = 0.002  # as the share of its gain that a receiver would lose at the peak
_THIRD_ORDER = 0.2  # an amplifier's usual third-order term, which leaks even after a LUT


def receiver_compression(
    soundings: Sequence[Sounding],
    kappa: Array,
    leakage: Array,
    occupancy: float,
    quieter: Sounding | None = None,
    waves: float = 0.0,
) -> tuple[Array, Array]:
    """(M,) what must be added to κ, and which receivers are too deep in compression for that.

    The first sounding compares each amplifier across its observation receivers, and every capture
    of several transmitting antennas shows their intermodulation products. `leakage` is as in
    `Roster`. What leaks bypasses the amplifier, and so dilutes its distortion.
    `quieter` is the first sounding again with less RX gain, which leaves the amplifier as it was.
    `waves` is the most power gain into an amplifier from its neighbours, which it mixes likewise.
    """
    table = np.full((3, len(kappa), len(kappa)), np.nan, np.complex64)
    for tx, reception in soundings[0].receptions.items():
        links, found = _terms(reception, kappa, occupancy)
        third_order = np.maximum(np.abs(found[0]), _THIRD_ORDER) / np.abs(links["gain"])
        found[2] += third_order**2 * leakage[links["rx"], tx]
        table[:, links["rx"], tx] = found
    b, u, variance = table[0].astype(complex), table[1].astype(complex), table[2].real.astype(float)
    direct = _products(soundings, kappa, _CROSSTALK_PRODUCTS + np.sqrt(waves))
    if quieter:
        stepped = _gain_step(soundings[0], quieter, kappa, occupancy)
        weight = direct[1] + stepped[1]
        direct = (direct[0] * direct[1] + stepped[0] * stepped[1]) / weight, weight
    added = compression.receiver_compression(b, u, variance, direct)
    return added, compression.saturated(b, variance).any(axis=1) & (added + kappa == 0)


def leakage_factor(raw: Sounding, kappa: Array, leakage: Array, occupancy: float) -> float | None:
    """How many times the assumed `leakage` a pass without predistortion shows; at least 1.

    It compares each antenna's own receiver with the others of its board, so it serves the small
    arrays in which no loop of links shows the leakage. None if it shows nothing, as with linear
    amplifiers or T/R switches.
    """
    excess = expected = 0.0
    for tx, reception in raw.receptions.items():
        links, (b, _, variance) = _terms(reception, kappa, occupancy)
        share = leakage[links["rx"], tx] / np.abs(links["gain"]) ** 2
        for own in np.flatnonzero(links["rx"] == tx):
            for other in np.flatnonzero((links["rx"] != tx) & (share > 0)):
                noise = float((variance[own] + variance[other]).real)
                unit = abs(b[other]) ** 2 * (share[own] + share[other])
                weight = unit / (unit + noise) ** 2
                excess += weight * (abs(b[own] - b[other]) ** 2 - 4 * noise)
                expected += weight * unit
    return max(float(excess / expected), 1.0) if expected > 0.25 else None


def _terms(reception: Reception, kappa: Array, occupancy: float) -> tuple[Array, Array]:
    """(R,) the links whose captures are intact, and (3, R) their `compression.third_order`."""
    whole, band = intact(reception), make_band(len(reception.x), occupancy)
    mean, (_, null, cubed) = usable_spectra(reception, kappa)[1], reception.spectra.swapaxes(0, 1)
    found = compression.third_order(band, reception.x, mean[whole], null[whole], cubed[whole])
    return reception.links[whole], found


def _gain_step(
    loud: Sounding, quiet: Sounding, kappa: Array, occupancy: float
) -> tuple[Array, Array]:
    """(M,) what the same pilots at two RX gains add to κ, from b + κ u = β; and its weight."""
    added, weight = np.zeros(len(kappa), complex), np.zeros(len(kappa))
    for tx in loud.receptions.keys() & quiet.receptions.keys():
        (ours, one), (theirs, other) = (
            _terms(s.receptions[tx], kappa, occupancy) for s in (loud, quiet)
        )
        rx, here, there = np.intersect1d(ours["rx"], theirs["rx"], return_indices=True)
        b, u, _ = one[:, here] - other[:, there]
        added[rx], weight[rx] = -b / u, np.abs(u) ** 2 / (one[2, here] + other[2, there]).real
    return added, weight


def _products(soundings: Sequence[Sounding], kappa: Array, theirs: float) -> tuple[Array, Array]:
    """(M,) what the intermodulation products of several pilots add to κ, and its weight.

    `theirs` is the size of the amplifiers' own, as in `_CROSSTALK_PRODUCTS`.
    """
    rows = np.concatenate([each.receivers[each.sound(kappa)] for each in soundings])
    rows = rows[rows["compression_variance"] > 0]
    weight, antenna = 1 / rows["compression_variance"].astype(float), rows["antenna"]
    total, sums = np.bincount(antenna, weight, len(kappa)) + 1e-30, np.zeros(len(kappa), complex)
    np.add.at(sums, antenna, weight * rows["compression"])
    peak = np.full(len(kappa), 1e-6)
    np.maximum.at(peak, antenna, rows["peak"])
    # Repeats do not lessen the products of crosstalk ahead of the amplifiers, nor a fifth order.
    bias = (theirs / peak**2) ** 2 + np.abs(0.05 * sums / total) ** 2
    return sums / total - kappa, 1 / (1 / total + bias)
