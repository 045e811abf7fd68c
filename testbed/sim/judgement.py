"""The figures that the simulator's judge gives."""

from dataclasses import dataclass, field

import numpy as np

from testbed.base.arrays import Array


@dataclass(frozen=True)
class Judgement:
    """(M,) figures in dB, NaN for excluded antennas. A broken antenna has errors of 0 dB.

    NMSE, EVM, ACLR and the carrier are those of all antennas sending beams to several users, with
    the waves that return to the amplifiers. The other figures are each chain's own: all send one
    signal, behind perfect isolators, so TX crosstalk counts as an error of gain and phase.
    PLLs are taken at their mean phase, so no figure counts wander.

    nmse_db: against the best short filters on the users' streams, with the IQ image counted and
        the carrier left out.
    evm_db: the same with the transmitter's phase noise included.
    aclr_db: NaN where the adjacent channels do not fit, above an occupancy of one third.
    reciprocity_error_db: of t / r across the band, against the first antenna of the same group.
        Each chain's delay is set aside, unless `calibration.common_trigger` is set.
    magnitude_error_db: of |t / r| across the band, against the first usable antenna.
    backoff_db: of the output's peak from the amplifier's saturated output.
    carrier_dbc: the carrier, against the signal's power.
    image_dbc: the worst IQ image of any tone in the band, against that tone.
    nmse_with_carrier_db: NMSE with everything that repeats counted.
    reciprocity_delay_error_db: the reciprocity error with each chain's delay counted. Without a
        time base, one delay common to each board is set aside.
    crosstalk_db: what is left of the signal of the chip's other transmitter, against an equal
        signal of the antenna's own; −300 if it has no such partner.
    """

    nmse_db: Array
    evm_db: Array
    aclr_db: Array
    reciprocity_error_db: Array
    magnitude_error_db: Array
    backoff_db: Array
    carrier_dbc: Array = field(default_factory=lambda: np.array([np.nan]))
    image_dbc: Array = field(default_factory=lambda: np.array([np.nan]))
    nmse_with_carrier_db: Array = field(default_factory=lambda: np.array([np.nan]))
    reciprocity_delay_error_db: Array = field(default_factory=lambda: np.array([np.nan]))
    crosstalk_db: Array = field(default_factory=lambda: np.array([np.nan]))

    @property
    def worst_nmse_db(self) -> float:
        """The highest `nmse_db` of any antenna in use."""
        return float(np.fmax.reduce(self.nmse_db))

    @property
    def worst_aclr_db(self) -> float:
        """The lowest `aclr_db` of any antenna in use."""
        return float(np.fmin.reduce(self.aclr_db))

    @property
    def worst_reciprocity_error_db(self) -> float:
        """The highest `reciprocity_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.reciprocity_error_db))

    @property
    def worst_magnitude_error_db(self) -> float:
        """The highest `magnitude_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.magnitude_error_db))

    @property
    def worst_carrier_dbc(self) -> float:
        """The highest `carrier_dbc` of any antenna in use."""
        return float(np.fmax.reduce(self.carrier_dbc))

    @property
    def worst_image_dbc(self) -> float:
        """The highest `image_dbc` of any antenna in use."""
        return float(np.fmax.reduce(self.image_dbc))

    @property
    def worst_nmse_with_carrier_db(self) -> float:
        """The highest `nmse_with_carrier_db` of any antenna in use."""
        return float(np.fmax.reduce(self.nmse_with_carrier_db))

    @property
    def worst_reciprocity_delay_error_db(self) -> float:
        """The highest `reciprocity_delay_error_db` of any antenna in use."""
        return float(np.fmax.reduce(self.reciprocity_delay_error_db))

    @property
    def worst_crosstalk_db(self) -> float:
        """The highest `crosstalk_db` of any antenna in use."""
        return float(np.fmax.reduce(self.crosstalk_db))
