"""The soundings that go with a boresight: the links, and the receivers' own spurs."""

from collections.abc import Callable

import numpy as np

from testbed.base.arrays import Array
from testbed.control import setup
from testbed.control.estimate.assemble import recall
from testbed.control.flows.check import EARLIER
from testbed.control.steps import outside
from testbed.control.steps.bench import Bench, Staged
from testbed.control.steps.survey import resurvey
from testbed.control.values import ArrayModel, Roster, Sounding
from testbed.dsp.covariance import own_spurs

_GAIN_STEPS_DB = 20.0, 8.0  # the larger shows a spur from beneath a wide source, if there is room
_SPUR_SAMPLES, _SPUR_CAPTURES = 2**14, 3


def sound_links(
    bench: Bench, roster: Roster, active: Staged, passes: int, spread_s: float = 0.0
) -> tuple[ArrayModel, list[Sounding]]:
    """Passes over the links through a calibration, spread over a time in which echoes move.

    It judges nothing, so an outside source that spoils them costs no antenna its place.
    """
    calibration = active.calibration
    roster = roster.without(dict.fromkeys(calibration.excluded, EARLIER))
    model, _ = recall(calibration, roster) or (resurvey(bench, roster, calibration), None)
    return outside.sound_beneath(bench, outside.as_noise(bench, model), active, passes, spread_s)


def receivers_spurs(bench: Bench, correct: Callable[[Array], Array]) -> Array | None:
    """The tones that do not fall with the RX gain, in cycles per sample; None if it cannot fall."""

    def captures() -> list[Array]:
        return [correct(bench.cluster.receive(_SPUR_SAMPLES)) for _ in range(_SPUR_CAPTURES)]

    normal = captures()
    for step_db in _GAIN_STEPS_DB:
        with setup.less_rx_gain(bench.cluster, step_db) as lowered:
            if lowered:
                return np.asarray(own_spurs(normal, captures(), step_db))
    return None
