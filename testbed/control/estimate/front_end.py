"""Each chain's IQ images and carrier leakage, by least squares over all links.

Model: the link of response a(f) from i to j has the mirror term a(f) αᵢ(f) + a*(−f) βⱼ(f), where
each image is a few terms of `dsp.image`. Links differ in phase, which separates every transmitter's
α from every receiver's β. A capture's DC term is Σᵢ aᵢ dᵢ over the transmitting antennas, where d
is their carrier leakage. Solving these over the air is ours.

Two antennas that cannot receive themselves have too few links for that. But α passes through the
amplifier and β does not, so pilots at two drives separate them as well.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special

from testbed.base.arrays import Array
from testbed.control.values import FrontEnd, Roster, Sounding
from testbed.dsp.image import (
    IMAGE_TERMS,
    design_image_filters,
    image_basis,
    through_amplifier,
    to_terms,
)
from testbed.dsp.pilots import band_grid
from testbed.dsp.polynomial import Curve

_LEAST_IMAGE = 10 ** (-54 / 10)  # the AD9361's image by its data sheet
_USUAL_IMAGE = 10 ** (-40 / 10)  # an ordinary board's. α and β can cancel, so no prior is tighter
_USUAL_SLOPE = 0.05  # of an image, per cycle per sample, if the I and Q corners are 4% apart
_USUAL_BEND = 0.1  # times the occupancy: the power of each further term over the one before
_FLAT = 10 ** (-66 / 10)  # an image that varies by less than this is not worth a filter
_CHANCE = 1e-6  # that noise passes for a term of an image
_MOST_CARRIER = 10 ** (-25 / 10)  # of DAC full scale: the prior for a carrier
_UNMODELLED = 10 ** (-60 / 10)  # in an image that rests on an amplifier's memoryless curve
_COMPRESSED = 0.2  # how far an amplifier's gain for a carrier may be from that for the pilot
_DC_SHARE = 2e-4  # of a receiver's noise power, as left in its DC by two silent captures


@dataclass(frozen=True, eq=False)
class Leftover:
    """What the corrections in force left, each with its variance.

    Images are (M, IMAGE_TERMS) across a band of this `occupancy`, and carriers are (M,).
    """

    tx_image: Array
    tx_image_variance: Array
    rx_image: Array
    rx_image_variance: Array
    tx_carrier: Array
    tx_carrier_variance: Array
    occupancy: float

    def added_to(self, front: FrontEnd) -> FrontEnd:
        """The corrections that leave nothing.

        Antennas that share a slot have carriers that are hard to separate. So a pass moves a
        carrier only as far as it is more certain than the passes before it, as a Kalman gain does.
        """
        trust = front.carrier_variance / (front.carrier_variance + self.tx_carrier_variance)
        step = trust * self.tx_carrier
        alpha, beta = front.images(self.occupancy)
        tx_image, tx_filter = _correction(
            alpha, self.tx_image, self.tx_image_variance, self.occupancy
        )
        rx_image, rx_filter = _correction(
            beta, self.rx_image, self.rx_image_variance, self.occupancy
        )
        return replace(
            front,
            tx_image=tx_image,
            tx_image_filter=tx_filter,
            rx_image=rx_image,
            rx_image_filter=rx_filter,
            tx_carrier=front.tx_carrier + step,
            carrier_variance=trust * self.tx_carrier_variance + np.abs(_COMPRESSED * step) ** 2,
        )


def leftover(
    soundings: Sequence[Sounding],
    roster: Roster,
    kappa: Array,
    carriers: bool = True,
    curves: Mapping[int, Curve] | None = None,
) -> Leftover:
    """Images and carriers that are left in soundings that all had the same corrections.

    Without `carriers` those are left unknown, as they are while the receivers' DC is. With the
    amplifiers' `curves`, the TX images are those ahead of them, and not those that are radiated.
    """
    unknown = np.zeros(roster.antennas), np.full(roster.antennas, _MOST_CARRIER)
    leaks = _carriers(soundings, roster, kappa) if carriers else unknown
    images = _images(soundings, roster, kappa, curves or {})
    return Leftover(*images, *leaks, soundings[0].occupancy)


def separated_by_drive(
    soundings: Sequence[Sounding], roster: Roster, kappa: Array, curves: Mapping[int, Curve]
) -> FrontEnd:
    """The corrections after soundings at several drives, with no predistortion.

    `curves` are the amplifiers' by antenna. An image counts as separated if that at least halves
    its uncertainty, which a linear amplifier does not.
    """
    front, occupancy = soundings[0].front, soundings[0].occupancy
    left, usual = leftover(soundings, roster, kappa, False, curves), _usual(occupancy)
    alpha, variance = left.tx_image, left.tx_image_variance
    separable = 4 * variance[:, :1] < max(_typical(front, occupancy)[0], _USUAL_IMAGE)
    unmodelled = _UNMODELLED * usual / usual[0] + np.abs(0.2 * alpha) ** 2
    return replace(
        left.added_to(front),
        carrier_variance=front.carrier_variance,
        separated=front.images(occupancy)[0] + alpha,
        separated_variance=(variance + unmodelled) * separable * (variance > 0),
    )


def _correction(
    known: Array, left: Array, variance: Array, occupancy: float
) -> tuple[Array, Array]:
    """The values at band centre and the filters, for images of `known` terms plus those `left`.

    A filter costs time in the TX path. So a chain gets one only once its image is shown to vary,
    and keeps it only while that matters.
    """
    terms = known + left
    shown = np.abs(terms[:, 1:]) ** 2 > -np.log(_CHANCE) * variance[:, 1:]
    shown = (shown & (variance[:, 1:] > 0)).any(axis=1) | _varies(known)
    terms[~(shown & _varies(terms)), 1:] = 0
    return design_image_filters(terms, occupancy)


def _varies(terms: Array) -> Array:
    """(M,) whether an image could be further than `_FLAT` from its mean, somewhere in the band."""
    return (np.abs(terms[:, 1:]) @ image_basis(np.array([0.5]), 1)[0, 1:]) ** 2 > _FLAT


def _usual(occupancy: float) -> Array:
    """(IMAGE_TERMS,) the power of each term of an ordinary board's image."""
    slope = (_USUAL_SLOPE * occupancy) ** 2 / 12
    return np.r_[_USUAL_IMAGE, slope * (_USUAL_BEND * occupancy) ** np.arange(IMAGE_TERMS - 1)]


def _typical(front: FrontEnd, occupancy: float) -> Array:
    """(IMAGE_TERMS,) the power of a link's TX and RX image together, by those that are known."""
    known = 2 * np.mean(np.abs(np.vstack(front.images(occupancy))) ** 2, axis=0)
    return np.maximum(known, _usual(occupancy) * _LEAST_IMAGE / _USUAL_IMAGE)


def _passed(sounding: Sounding, curves: Mapping[int, Curve]) -> Array:
    """(M, IMAGE_TERMS, IMAGE_TERMS) what each amplifier makes of an image's terms."""
    passed = np.tile(np.eye(IMAGE_TERMS, dtype=np.complex64), (len(sounding.tx_slot), 1, 1))
    for m in curves.keys() & sounding.receptions.keys():
        sent = sounding.receptions[m].sent
        passed[m] = through_amplifier(curves[m].gain, sent, sounding.occupancy)
    return passed


def _images(
    soundings: Sequence[Sounding], roster: Roster, kappa: Array, curves: Mapping[int, Curve]
) -> tuple[Array, Array, Array, Array]:
    """(M, IMAGE_TERMS) α, its variance, β and its variance.

    The mean and the slope are always fitted. Each further term widens the bound at the band's
    edges, so those are left at zero in an array that has no filter and shows none of them.
    """
    count, front, occupancy = roster.antennas, soundings[0].front, soundings[0].occupancy
    usable = [s.links[s.sound(kappa)[s.row] & (s.links["phased"] > 0)] for s in soundings]
    links = np.concatenate(usable)
    passed = np.concatenate(
        [_passed(s, curves)[each["tx"]] for s, each in zip(soundings, usable, strict=True)]
    )
    own = np.concatenate([s.receivers[s.sound(kappa)] for s in soundings])
    own = own[own["image_variance"] > 0]
    gain, rx, tx = links["gain"].astype(complex)[:, None], links["rx"], links["tx"]
    mirror, size = links["mirror"] / gain, np.abs(gain) ** 2
    variance = links["mirror_variance"] / size + 1e-9
    shown = np.average(np.abs(mirror) ** 2 - variance, 0, 1 / variance) if len(links) else 0
    typical = np.maximum(shown, _typical(front, occupancy))
    # What leaks within a board may bypass the place where the image arises.
    variance += typical * np.minimum(roster.leakage[rx, tx][:, None] / size, 1)
    own_variance = own["image_variance"][:, None] + np.full(IMAGE_TERMS, 1e-9)

    pulls = np.vstack(
        [np.abs(mirror) ** 2 / variance] * 2 + [np.abs(own["image"]) ** 2 / own_variance]
    )
    bent = _any_bent(np.r_[tx, count + rx, count + own["antenna"]], pulls)
    filtered = front.tx_image_filter.any() or front.rx_image_filter.any()
    n = IMAGE_TERMS if bent or filtered else 2

    # through[link, k, l] is term k of a(f) times polynomial l, and a*(−f) turns the odd ones over.
    basis = image_basis(band_grid(occupancy), occupancy)
    products = (to_terms(occupancy)[:, :n, None] * basis[:, None, :n]).reshape(-1, n * n)
    through = (links["response"] @ products).reshape(-1, n, n)
    signs = (-1) ** np.add.outer(np.arange(n), np.arange(n))
    sent = through @ passed[:, :n, :n] / gain[..., None]
    received = through.conj() * signs * (links["overlap"][:, None] / gain)[..., None]
    known = np.flatnonzero(front.separated_variance[:, :n])  # as in the unknowns' order
    matrix = sparse.vstack(
        [
            _rows(sent, tx, 2 * count) + _rows(received, count + rx, 2 * count),
            _rows(own["image_design"][:, :n, :n], count + own["antenna"], 2 * count),
            sparse.eye_array(2 * count * n, format="csr")[known],
        ],
        "csr",
    )

    def column(of_links: Array, of_receivers: Array, of_separated: Array) -> Array:
        parts = (each[:, :n].ravel() for each in (of_links, of_receivers))
        return np.concatenate([*parts, of_separated[:, :n].ravel()[known]])

    values = column(mirror, own["image"], front.separated - front.images(occupancy)[0])
    variance = column(variance, own_variance, front.separated_variance)
    prior = np.tile(np.maximum(typical, _usual(occupancy))[:n], 2 * count)
    x, uncertainty = (
        np.pad(each.reshape(2, count, n), ((0, 0), (0, 0), (0, IMAGE_TERMS - n)))
        for each in _regress(matrix, values, variance, prior)
    )
    return x[0], uncertainty[0], x[1], uncertainty[1]


def _any_bent(chains: Array, pulls: Array) -> bool:
    """Whether the measurements of some chain show more than a mean and a slope.

    chains: (n,) whose each is. pulls: (n, IMAGE_TERMS) each term's power over its variance.
    """
    counts = np.bincount(chains)
    most = special.gammainccinv(np.maximum(counts, 1), _CHANCE)
    # A variance that is itself measured makes the mean pull a little over 1.
    return any((np.bincount(chains, term) > 1.2 * most).any() for term in pulls.T[2:])


def _rows(blocks: Array, chains: Array, count: int) -> sparse.csr_array:
    """(R n, count n): each of (R, n, n) blocks in rows of its own, and in its chain's columns."""
    n = blocks.shape[1]
    where = np.ascontiguousarray(blocks), chains, np.arange(len(chains) + 1)
    return sparse.bsr_array(where, (len(chains) * n, count * n), blocksize=(n, n)).tocsr()


def _carriers(soundings: Sequence[Sounding], roster: Roster, kappa: Array) -> tuple[Array, Array]:
    blocks, receivers, unmodelled = [], [], []
    for sounding in soundings:
        links, good = sounding.links, sounding.sound(kappa)
        middle = links["response"].shape[1] // 2
        gain = links["response"][:, middle - 1 : middle + 1].mean(axis=1).astype(complex)
        shape = len(good), roster.antennas
        matrix = sparse.csr_array((gain * links["phased"], (sounding.row, links["tx"])), shape)
        # The carrier of a link with no phase, or one that leaks within a board, is noise here.
        unknown = (
            np.abs(gain) ** 2 * (links["phased"] == 0) + roster.leakage[links["rx"], links["tx"]]
        )
        blocks.append(matrix[np.flatnonzero(good)])
        receivers.append(sounding.receivers[good])
        unmodelled.append(np.bincount(sounding.row, unknown, len(good))[good])
    matrix, usable = sparse.vstack(blocks).tocsr(), np.concatenate(receivers)
    dc, count = usable["dc"].astype(complex), roster.antennas
    typical = np.vdot(dc, dc).real / max((np.abs(matrix.data) ** 2).sum(), 1e-30)
    variance = usable["dc_variance"] + typical * np.concatenate(unmodelled) + 1e-13
    # The receivers' own DC was measured once, so its error is in every capture: it is fitted too.
    own = sparse.csr_array(
        (np.ones(len(dc)), (np.arange(len(dc)), usable["antenna"])), matrix.shape
    )
    noise = np.median(np.concatenate([each.receivers["noise"] for each in soundings]))
    prior = np.repeat([_MOST_CARRIER, _DC_SHARE * noise + 1e-15], count)
    found, uncertainty = _regress(sparse.hstack([matrix, own]).tocsr(), dc, variance, prior)
    return found[:count], uncertainty[:count]


def _regress(
    matrix: sparse.csr_array, values: Array, variance: Array, prior: Array | float
) -> tuple[Array, Array]:
    """The posterior mean and variances, for unknowns that are 0 to within a variance of `prior`.

    Rows far from the fit are weighted down, and the misfit of the rest widens the variances. The
    model is values = matrix · x + noise, with `matrix` (n, K): the Bayesian linear model of Kay,
    "Fundamentals of statistical signal processing: estimation theory" (1993).
    """
    weights = 1 / variance.astype(float)
    for _ in range(2):
        weighted = matrix.conj().T.multiply(weights).tocsr()
        normal = (weighted @ matrix).toarray() + np.eye(matrix.shape[1]) / prior
        factor = linalg.cho_factor(normal, lower=True, check_finite=False)
        x = linalg.cho_solve(factor, weighted @ values, check_finite=False)
        misfit = np.abs(values - matrix @ x) ** 2 * weights
        scale = max(float(np.median(misfit)) / 0.7, 1) if len(misfit) else 1.0
        if misfit.max(initial=0) < 16 * scale:
            break
        weights = weights / (1 + misfit / (8 * scale))
    invert = linalg.get_lapack_funcs("trtri", [factor[0]])
    inverse = np.tril(invert(factor[0], lower=True)[0])
    return x, np.minimum((np.abs(inverse) ** 2).sum(axis=0) * scale, prior)
