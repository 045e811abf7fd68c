"""Each chain's IQ images across the band, by least squares over all links.

Model: the link of response a(f) from i to j has the mirror term a(f) αᵢ(f) + a*(−f) βⱼ(f), where
each image is a few terms of `dsp.image`. Links differ in phase, which separates every transmitter's
α from every receiver's β. Solving this over the air is ours.

Arrays of images are (2 M, IMAGE_TERMS), with the transmitters first and then the receivers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from testbed.base.arrays import Array
from testbed.control.values import FrontEnd, Roster, Sounding
from testbed.dsp.image import ACROSS_BAND, IMAGE_TERMS, image_basis, through_amplifier, to_terms
from testbed.dsp.pilots import band_grid
from testbed.dsp.polynomial import Curve
from testbed.dsp.posterior import regress

_LEAST_IMAGE = 10 ** (-54 / 10)  # the AD9361's image by its data sheet
_USUAL_IMAGE = 10 ** (-40 / 10)  # an ordinary board's. α and β can cancel, so no prior is tighter
_USUAL_SLOPE = 0.05  # of an image, per cycle per sample, if the I and Q corners are 4% apart
_USUAL_BEND = 0.1  # times the occupancy: the power of each further term over the one before
# The share of each term's power that is real, where real filters in I and Q are its cause.
_REAL_SHARE = np.r_[0.5, np.resize([0.003, 0.997], IMAGE_TERMS - 1)]
_FLAT = 10 ** (-66 / 10)  # an image that varies by less than this is not worth a filter
_CHANCE = 1e-6  # that noise passes for a term of an image
_SHOWN, _LIKELY = 24.0, 2.0  # a term's power over its variance; the first is by that chance
_STRAIGHT = 2  # terms: the mean and the slope
# Of one fit. A large array has links enough to average out how echoes mix the terms, so it takes
# those in turn.
_MOST_UNKNOWNS = 256


@dataclass(frozen=True, eq=False)
class _Evidence:
    """R measurements, each a sum of the images of one or two chains.

    values, variance: (R, IMAGE_TERMS). parts: for each summand, (R,) whose image it is, and
    (R, IMAGE_TERMS, IMAGE_TERMS) from that image's terms to the values.
    """

    values: Array
    variance: Array
    parts: list[tuple[Array, Array]]

    def matrix(self, chains: int, terms: slice) -> sparse.csr_array:
        """(R n, chains n): the model for n of the values, from the same n terms."""
        n, starts = terms.stop - terms.start, np.arange(len(self.values) + 1)
        blocks = ((d[:, terms, terms].astype(complex), whose, starts) for whose, d in self.parts)
        shape = len(self.values) * n, chains * n
        first, *rest = (sparse.bsr_array(each, shape, blocksize=(n, n)).tocsr() for each in blocks)
        return sum(rest, first)

    def misfit(self, images: Array) -> Array:
        """(R, IMAGE_TERMS) what these images leave of the values."""
        return self.values - sum(
            np.einsum("rkl,rl->rk", d, images[whose]) for whose, d in self.parts
        )

    def is_bent(self, straight: Array) -> bool:
        """Whether some chain's measurements show more terms than these images have."""
        pulls = (np.abs(self.misfit(straight)) ** 2 / self.variance).T[_STRAIGHT:]
        for whose, _ in self.parts:
            # A variance that is itself measured makes the mean pull a little over 1.
            most = 1.2 * special.gammainccinv(np.maximum(np.bincount(whose), 1), _CHANCE)
            if any((np.bincount(whose, term) > most).any() for term in pulls):
                return True
        return False


def fit_images(
    soundings: Sequence[Sounding],
    roster: Roster,
    kappa: Array,
    curves: Mapping[int, Curve],
    likeliest: bool,
) -> tuple[Array, Array]:
    """The images that the corrections in force left, and their variances.

    With the amplifiers' `curves`, the TX images are those ahead of them, and not those radiated.

    The filters of I and Q are real, so their mismatch has a real even part and an imaginary odd
    one. The `likeliest` images lean on that, which separates the slopes of α and β on a single
    link. They serve for corrections, and never for a bound.

    The mean and the slope are always fitted. Each further term widens the bound at the band's
    edges, so those are zero, with no variance, in an array that has no filter and shows none.
    """
    chains, front, occupancy = 2 * roster.antennas, soundings[0].front, soundings[0].occupancy
    links, typical = _links(soundings, roster, kappa, curves)
    evidence = [links, _receivers(soundings, kappa), _separated(front, occupancy)]
    prior = np.maximum(typical, usual_image(occupancy))

    def fit(n: int) -> tuple[Array, Array]:
        x, spread = np.zeros((chains, IMAGE_TERMS), complex), np.zeros((chains, IMAGE_TERMS))
        together = max(_MOST_UNKNOWNS // chains, 1)
        for first in range(0, n, together):
            terms = slice(first, min(first + together, n))
            found = regress(
                sparse.vstack([each.matrix(chains, terms) for each in evidence], "csr"),
                np.concatenate([each.misfit(x)[:, terms] for each in evidence]).ravel(),
                np.concatenate([each.variance[:, terms] for each in evidence]).ravel(),
                np.tile(prior[terms], chains),
                np.tile(_REAL_SHARE[terms], chains) if likeliest else 0.5,
            )
            x[:, terms], spread[:, terms] = (each.reshape(chains, -1) for each in found)
        return x, spread

    if not (front.tx_image_filter.any() or front.rx_image_filter.any()):
        straight = fit(_STRAIGHT)
        if not any(each.is_bent(straight[0]) for each in evidence):
            return straight
    return fit(IMAGE_TERMS)


def worth_correcting(known: Array, left: Array, variance: Array) -> Array:
    """The terms of images that are `known` plus those `left`, or only the mean of a flat one.

    Filters cost time in the TX path. So an array gets none until some image is shown to vary, and
    then the other chains need less evidence. A chain keeps its filter only while that matters.
    """
    terms, held = known + left, _varies(known)
    pull = (np.abs(terms) ** 2 / np.where(variance > 0, variance, np.inf))[:, 1:].max(axis=1)
    shown = (held | (pull > _SHOWN)) & _varies(terms)
    likely = (held | (pull > _LIKELY)) & _varies(terms)
    terms[~(likely & shown.any()), 1:] = 0
    return terms


def _varies(terms: Array) -> Array:
    """(M,) whether an image could be further than `_FLAT` from its mean, somewhere in the band."""
    return (np.abs(terms[:, 1:]) @ ACROSS_BAND[-1, 1:]) ** 2 > _FLAT


def usual_image(occupancy: float) -> Array:
    """(IMAGE_TERMS,) the power of each term of an ordinary board's image."""
    slope = (_USUAL_SLOPE * occupancy) ** 2 / 12
    return np.r_[_USUAL_IMAGE, slope * (_USUAL_BEND * occupancy) ** np.arange(IMAGE_TERMS - 1)]


def typical_image(front: FrontEnd, occupancy: float) -> Array:
    """(IMAGE_TERMS,) the power of a link's TX and RX image together, by those that are known."""
    known = 2 * np.mean(np.abs(np.vstack(front.images(occupancy))) ** 2, axis=0)
    return np.maximum(known, usual_image(occupancy) * _LEAST_IMAGE / _USUAL_IMAGE)


def _passed(sounding: Sounding, curves: Mapping[int, Curve]) -> Array:
    """(M, IMAGE_TERMS, IMAGE_TERMS) what each amplifier makes of an image's terms."""
    passed = np.tile(np.eye(IMAGE_TERMS, dtype=np.complex64), (len(sounding.tx_slot), 1, 1))
    for m in curves.keys() & sounding.receptions.keys():
        sent = sounding.receptions[m].sent
        passed[m] = through_amplifier(curves[m].gain, sent, sounding.occupancy)
    return passed


def _links(
    soundings: Sequence[Sounding], roster: Roster, kappa: Array, curves: Mapping[int, Curve]
) -> tuple[_Evidence, Array]:
    """The links' mirror terms over their gains, and (IMAGE_TERMS,) the typical power of those."""
    front, occupancy = soundings[0].front, soundings[0].occupancy
    usable = [s.links[s.sound(kappa)[s.row] & (s.links["phased"] > 0)] for s in soundings]
    links = np.concatenate(usable)
    gain, rx, tx = links["gain"][:, None], links["rx"], links["tx"]
    mirror, size = links["mirror"] / gain, np.abs(gain).astype(float) ** 2
    variance = links["mirror_variance"] / size + 1e-9
    shown = np.average(np.abs(mirror) ** 2 - variance, 0, 1 / variance) if len(links) else 0
    typical = np.maximum(shown, typical_image(front, occupancy))
    # What leaks within a board may bypass the place where the image arises.
    variance += typical * np.minimum(roster.leakage[rx, tx][:, None] / size, 1)

    # sent[link, k, l] is term k of a(f) times polynomial l, and a*(−f) turns the odd ones over.
    products = (
        to_terms(occupancy)[..., None] * image_basis(band_grid(occupancy), occupancy)[:, None]
    )
    sent = np.tensordot(links["response"], products.astype(np.float32), 1)
    signs = (-1) ** np.arange(IMAGE_TERMS, dtype=np.float32)
    received = sent.conj() * np.outer(signs, signs) * links["overlap"][:, None, None]
    if curves:
        pairs = zip(soundings, usable, strict=True)
        sent = sent @ np.concatenate([_passed(s, curves)[each["tx"]] for s, each in pairs])
    parts = [(tx, sent / gain[..., None]), (roster.antennas + rx, received / gain[..., None])]
    return _Evidence(mirror, variance, parts), typical


def _receivers(soundings: Sequence[Sounding], kappa: Array) -> _Evidence:
    """The RX images that a carrier offset showed by themselves."""
    own = np.concatenate([s.receivers[s.sound(kappa)] for s in soundings])
    own = own[own["image_variance"] > 0]
    variance = own["image_variance"][:, None] + np.full(IMAGE_TERMS, 1e-9)
    return _Evidence(own["image"], variance, [(len(kappa) + own["antenna"], own["image_design"])])


def _separated(front: FrontEnd, occupancy: float) -> _Evidence:
    """The TX images that the amplifiers' compression showed by themselves."""
    whose = np.flatnonzero(front.separated_variance.any(axis=1))
    variance = front.separated_variance[whose]
    measured = variance > 0
    values = (front.separated - front.images(occupancy)[0])[whose] * measured
    design = np.eye(IMAGE_TERMS) * measured[..., None]
    return _Evidence(values, np.where(measured, variance, 1), [(whose, design)])
