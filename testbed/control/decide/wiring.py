"""Whether too few loops of links check how the antennas are wired, and what the room shows."""

import numpy as np

from testbed.config import Config
from testbed.control.decide import thresholds
from testbed.control.estimate.room import Directions
from testbed.control.findings import finding
from testbed.control.report import Finding
from testbed.control.values import ArrayModel

_DB_PER_NEPER = 20 / np.log(10)


def pair_in_doubt(config: Config, model: ArrayModel) -> tuple[int, int] | None:
    """The link to watch, if no loop checks the coefficients, or one that may close by chance.

    It is the strongest, since leakage within a board is not reciprocal either.
    """
    settings, roster, solved = config.calibration, model.roster, model.coefficients
    if settings.method == "paper" or settings.separate_antennas is not None:
        return None
    if len(roster.usable) > 3 and (not solved or solved.spare.any()):
        return None
    gain = model.survey.gain * np.outer(roster.present, roster.present)
    clear = np.minimum(gain, gain.T) ** 2 - thresholds.ROOM_OVER_LEAKAGE * roster.leakage
    i, j = sorted(divmod(int(clear.argmax()), len(gain)))
    return (i, j) if clear.max() > 0 else None


def two_paths(found: Directions) -> bool:
    """Whether the directions parted by more than the captures, the chains or leakage explain."""
    return found.apart > _explained(found)


def one_path(found: Directions) -> bool:
    """Whether the directions kept so close that watching for longer would not part them."""
    return 2 * found.apart < _explained(found)


def explain(pair: tuple[int, int], found: Directions) -> Finding:
    """The evidence that a link is two paths."""
    message = (
        f"As the room moved, the two directions between antennas {pair[0]} and {pair[1]} changed "
        f"against each other by {_DB_PER_NEPER * found.apart:.3f} dB rms. One path would have "
        f"shown {_DB_PER_NEPER * found.own:.3f} dB."
    )
    return finding("two_paths", message, pair)


def _explained(found: Directions) -> float:
    scatter, leakage = thresholds.ROOM_SIGMAS * found.own, thresholds.ROOM_SHARE * found.moved
    return max(scatter, leakage, thresholds.STEADY_GAIN)
