"""What the corrections leave of each chain's IQ images and carrier leakage, and better ones.

`estimate.images` fits the images. A capture's DC term is Σᵢ aᵢ dᵢ over the transmitting antennas,
where a is a link's gain and d the carrier leakage. Solving that over the air is ours.

Two antennas that cannot receive themselves have too few links to separate a TX image α from an RX
image β. But α passes through the amplifier and β does not, so pilots at two drives separate them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from testbed.base.arrays import Array
from testbed.control.estimate.images import fit_images, typical_image, usual_image, worth_correcting
from testbed.control.values import FrontEnd, Roster, Sounding
from testbed.dsp.image import design_image_filters
from testbed.dsp.polynomial import Curve
from testbed.dsp.posterior import regress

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
        known, left = np.vstack(front.images(self.occupancy)), np.r_[self.tx_image, self.rx_image]
        terms = worth_correcting(known, left, np.r_[self.tx_image_variance, self.rx_image_variance])
        (tx_image, tx_filter), (rx_image, rx_filter) = (
            design_image_filters(side, self.occupancy) for side in np.split(terms, 2)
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
    likeliest: bool = False,
) -> Leftover:
    """Images and carriers that are left in soundings that all had the same corrections.

    Without `carriers` those are left unknown, as they are while the receivers' DC is.
    `curves` and `likeliest` are as in `fit_images`.
    """
    unknown = np.zeros(roster.antennas), np.full(roster.antennas, _MOST_CARRIER)
    leak, variance = _carriers(soundings, roster, kappa) if carriers else unknown
    found = fit_images(soundings, roster, kappa, curves or {}, likeliest)
    (alpha, beta), (tx_variance, rx_variance) = (np.split(each, 2) for each in found)
    return Leftover(alpha, tx_variance, beta, rx_variance, leak, variance, soundings[0].occupancy)


def separated_by_drive(
    soundings: Sequence[Sounding], roster: Roster, kappa: Array, curves: Mapping[int, Curve]
) -> FrontEnd:
    """The corrections after soundings at several drives, with no predistortion.

    `curves` are the amplifiers' by antenna. An image counts as separated if that at least halves
    its uncertainty, which a linear amplifier does not.
    """
    front, occupancy = soundings[0].front, soundings[0].occupancy
    left, usual = leftover(soundings, roster, kappa, False, curves), usual_image(occupancy)
    alpha, variance = left.tx_image, left.tx_image_variance
    separable = 4 * variance[:, :1] < max(typical_image(front, occupancy)[0], usual[0])
    unmodelled = _UNMODELLED * usual / usual[0] + np.abs(0.2 * alpha) ** 2
    return replace(
        leftover(soundings, roster, kappa, False, curves, likeliest=True).added_to(front),
        carrier_variance=front.carrier_variance,
        separated=front.images(occupancy)[0] + alpha,
        separated_variance=(variance + unmodelled) * separable * (variance > 0),
    )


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
    found, uncertainty = regress(sparse.hstack([matrix, own]).tocsr(), dc, variance, prior)
    return found[:count], uncertainty[:count]
