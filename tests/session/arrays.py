"""Simulated arrays through the public interface, and closed forms of their truth."""

import numpy as np

import testbed
from scripts.benchmarks.steps import true_gains

SECTIONS = ("rf", "limits", "calibration", "geometry", "user")


def opened(state, *channels, **settings):
    """Settings that name no section belong to [sim]."""
    sections = {name: settings.pop(name) for name in SECTIONS if name in settings}
    boards = [{"kind": "sim", "channels": count} for count in channels]
    config = {"board": boards, "pilot": {"length": 1024}, "sim": settings, **sections}
    return testbed.open_array(config, state)


def true_links(truth, offsets_hz):
    """(M, M, F) r h t."""
    air, offsets_hz = truth._air, np.asarray(offsets_hz, float)
    t, r = true_gains(truth, offsets_hz / air.config.rf.sample_rate_hz)
    rx = np.arange(len(t))
    h = np.stack([air.coupling.response(rx, tx, offsets_hz, air.time_s) for tx in rx], axis=1)
    return r[:, None] * h * t
