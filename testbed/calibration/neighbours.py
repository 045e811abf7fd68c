"""The waves that reach each amplifier's output from its neighbours, for dual-input predistortion.

An amplifier without an isolator saturates in voltage, which is its own wave plus the wave e that
the coupling brings. For the drive u it then sends f(u + e) − e, apart from terms that are linear
in e. So for a wanted output v, and a predistorter P that inverts f, the drive is

    u = P(v + e) − e

Hausmair, Landin, Gustavsson, Fager and Eriksson, "Digital predistortion for multi-antenna
transmitters affected by antenna crosstalk" (2018), give a predistorter that second input. This
form of it, which needs no table of its own, is ours.
"""

from dataclasses import dataclass

from testbed.base.arrays import Array

MOST_NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each of M amplifiers' waves from up to K neighbours, on the scale of its own drive.

    Antenna n's signal is vₙ, its samples times its `Calibration.weights`. If those of all antennas
    leave at one instant, the wave at amplifier m has the spectrum Σₖ (gainₘₖ + slopeₘₖ f) Vₙ(f),
    with n = antennas[m, k], and f in cycles per sample.

    antennas: (M, K) integers, the strongest first, and −1 in places that are not used.
    gains, slopes: (M, K) complex.
    delays: (M,) how many samples each chain is later than the mean of its board, from its DAC to
        its antenna, so without its equaliser.
    room: (M,) the factor, 1 or more, by which a chain's peak is lowered to leave room for its wave.
    nmse_db, aclr_db: (3, M) the bounds that were verified, with all antennas sending: with all
        these waves corrected, with only those from an antenna's own board, and with none.
    """

    antennas: Array
    gains: Array
    slopes: Array
    delays: Array
    room: Array
    nmse_db: Array
    aclr_db: Array
