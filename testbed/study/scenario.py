"""What a study simulates: the paper's parameters, and ours where it gives none."""

from dataclasses import dataclass

from testbed.base.errors import InputError
from testbed.base.numbers import beside
from testbed.config.boards import MAX_ANTENNAS

_MOST_CHANNELS = 100_000


@dataclass(frozen=True)
class Scenario:
    """The array, the pilots and the downlink. `n_dpd` and `n_cal` count pilot samples."""

    # The paper's.
    antennas: int = 100
    users: int = 10
    n_dpd: tuple[int, ...] = (500, 2000)
    n_cal: tuple[int, ...] = (200, 500, 2000)
    channels: int = 10_000
    downlink_snr_db: float = 10.0
    # The one calibration behind the rates; the paper's too.
    rate_snr_db: float = 0.0
    rate_n_dpd: int = 500
    rate_n_cal: int = 500

    # Ours.
    snr_db: tuple[float, ...] = (-20.0, -10.0, 0.0, 10.0, 20.0)
    rows: int = 4
    coupling_exponent: float = 2.6
    random_phases: bool = False
    peak: float = 0.55  # of the linearised pilots, 9 dB above the mean power of pilots and data
    soundings: int = 10  # of the links, for each set of predistorters

    def __post_init__(self) -> None:
        if self.antennas < self.users:
            raise InputError(
                f"{self.users} users need at least as many antennas, not {self.antennas}"
            )
        if self.antennas > MAX_ANTENNAS:
            raise InputError(f"antennas must be at most {MAX_ANTENNAS}, not {self.antennas}")
        if not 1 <= self.channels <= _MOST_CHANNELS:
            raise InputError(f"channels must be from 1 to {_MOST_CHANNELS}, not {self.channels}")
        if not 0 <= self.coupling_exponent <= 8:
            raise InputError(
                "the coupling exponent must be from 0 to 8, "
                f"not {beside(self.coupling_exponent, 0, 8)}"
            )

    @property
    def columns(self) -> int:
        """Antennas in a row of the grid; the last row may have fewer."""
        return -(-self.antennas // self.rows)
