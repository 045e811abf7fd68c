"""What the fault `dropped_samples` does to a take, for receivers that go on after it."""

import numpy as np

from testbed.sim.receiver import Take


def dropped(take: Take) -> int:
    """How many samples `take.render` leaves out. That is the first thing drawn from its seed."""
    condition, window = take.scene.medium.condition, take.window
    if not condition.on("dropped_samples", window.board.index):
        return 0
    rng = np.random.default_rng(take.seed)
    return len(condition.dropped_samples(window.board, window.samples, rng, take.share))
