"""Version 1.0.0 of `testbed record`'s files must open in every release. Never regenerate them.

v1_reception/ holds three simulated antennas in a line, with a boresight, that hear a tone from 20°
at 50 kHz. The links were measured between its second block and its third.
"""

from pathlib import Path

import numpy as np
import sigmf

from testbed.fit.readers.captures import read_signals

META = Path(__file__).with_name("v1_reception") / "tone.sigmf-meta"


def test_both_readers_give_the_plane_wave_and_the_gap_is_marked():
    recording, signals = sigmf.fromfile(META, skip_checksum=True), read_signals(META)
    recording.validate()
    y = np.array([signal.load(1000) for signal in signals])
    assert y.shape == (3, 768)
    assert (y == recording.read_samples().T).all()
    wave = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(3))
    np.testing.assert_allclose(y @ y[0].conj() / np.vdot(y[0], y[0]), wave, atol=0.03)
    segments = [(c["core:sample_start"], c["core:global_index"]) for c in recording.get_captures()]
    assert segments == [(0, 0), (512, 3852019)]
