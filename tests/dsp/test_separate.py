"""The comb receiver, against captures built from a closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.dsp.clocks import GUARD
from testbed.dsp.combs import Combs
from testbed.dsp.interference import measure_silence
from testbed.dsp.pilots import make_pilot
from testbed.dsp.separate import Separator, Trouble

COMBS = Combs(256, 16, 0.2, 0.03)
GAINS = np.array([0.3, 0.2j, -0.1 + 0.1j, 0.05 - 0.1j])


def noise(rng, count, rms):
    return rms * rng.standard_normal(2 * count).view(complex) / 2**0.5


class Slot:
    def __init__(self, seed=0, combs=COMBS, gains=GAINS):
        self.rng, self.combs, self.gains = np.random.default_rng(seed), combs, gains
        self.pilots = np.array([0.5 * make_pilot(combs.band, self.rng) for _ in gains])
        self.delays = self.rng.uniform(0, combs.period, len(gains))

    def capture(self, offset=0.0, clock_offset=0.0, image=0, carrier=0, beta=0, extra=0, rms=3e-4):
        """Sums each tone on its own, so that it shares no resampling with the receiver."""
        length = self.combs.period
        n = np.arange(length + 2 * GUARD + extra) - GUARD
        k, y = np.fft.fftfreq(length, 1 / length), 0
        for place, (x, gain) in enumerate(zip(self.pilots, self.gains, strict=True)):
            u = self.combs.spread(x, place, np.sqrt(np.mean(abs(x) ** 2))).astype(complex)
            u = u + image * u.conj() + carrier
            tones = np.fft.fft(u * (1 + beta * abs(u) ** 2)) / length * gain
            tones = tones * np.exp(-2j * np.pi * k * self.delays[place] / length)
            if clock_offset:
                used = abs(tones) > 1e-7
                y += (
                    np.exp(2j * np.pi * np.outer(n * (1 + clock_offset), k[used]) / length)
                    @ tones[used]
                )
            else:
                y += (np.fft.ifft(tones) * length)[n % length]
        y = y * np.exp(2j * np.pi * offset * (n - (length - 1) / 2) / length)
        return y + noise(self.rng, len(n), rms)

    def separate(self, y, observed=()):
        return Separator(self.combs, self.pilots)(y.astype("c8"), 0, 0, np.array(observed, int))

    def assert_right(self, found, tolerance=1e-3):
        assert found.links["phased"].all()
        np.testing.assert_allclose(found.links["gain"], self.gains, rtol=tolerance)
        apart = (found.links["delay"] - self.delays + 1) % self.combs.period - 1
        assert abs(apart).max() < 10 * tolerance


@given(st.integers(0, 10**6))
def test_every_links_gain_phase_and_delay_are_found_wherever_the_buffers_start(seed):
    slot = Slot(seed)
    found = slot.separate(slot.capture())
    slot.assert_right(found)
    assert found.receiver["trouble"] == Trouble.NONE
    assert found.receiver["noise"] == pytest.approx(9e-8, rel=0.3)


def test_variances_match_the_errors():
    pulls = []
    for seed in range(20):
        slot = Slot(seed)
        links = slot.separate(slot.capture(rms=3e-3)).links
        pulls += list(abs(links["gain"] - GAINS) ** 2 / links["variance"])
    assert np.mean(pulls) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("offset", "clock_offset"), [(0.03, 0), (1.5, 0), (2, 0), (-120.4, -5e-5)])
def test_clock_offsets_are_removed_and_reported(offset, clock_offset):
    slot = Slot(gains=GAINS[:2])
    found = slot.separate(slot.capture(offset, clock_offset))
    np.testing.assert_allclose(abs(found.links["gain"]), abs(GAINS[:2]), rtol=1e-3)
    np.testing.assert_allclose(found.links["offset"] * COMBS.period, offset, atol=2e-3)
    assert found.links["snr"].min() > 0.5 * 0.2**2 * np.mean(abs(slot.pilots) ** 2) / 9e-8


def test_images_and_carriers_fall_where_the_model_says():
    slot, alpha, beta, d = Slot(), 0.01j, -0.02, 0.004
    y = slot.capture(image=alpha, carrier=d)
    found = slot.separate(y + beta * y.conj())
    np.testing.assert_allclose(
        found.links["mirror"][:, 0], GAINS * alpha + GAINS.conj() * beta, atol=2e-4
    )
    assert found.receiver["dc"] == pytest.approx(d * GAINS.sum(), abs=5e-5)


def test_a_carrier_offset_separates_the_receivers_image_from_the_transmitters():
    slot, alpha, beta = Slot(gains=GAINS[:1]), 0.01j, -0.02
    y = slot.capture(40.3, image=alpha)
    found = slot.separate(y + beta * y.conj())
    assert found.receiver["image"][0] == pytest.approx(beta, abs=5e-4)
    assert found.links["mirror"][:, 0] / found.links["gain"] == pytest.approx(alpha, abs=5e-4)
    assert found.links["overlap"] == 0


def test_distortion_stays_on_its_pilots_comb():
    slot = Slot()
    found = slot.separate(slot.capture(beta=-0.3, rms=1e-6), observed=[3])
    x = slot.pilots[3]
    wanted = abs(GAINS[3] * np.fft.fft(x * (1 - 0.3 * abs(x) ** 2), norm="ortho"))
    np.testing.assert_allclose(abs(found.spectra[0, 0]), wanted, atol=1e-4 * wanted.max())


@pytest.mark.parametrize("place", [100.37, 101.1, 200.0, 49.0])
def test_a_spur_is_taken_out(place):
    slot = Slot()
    y = slot.capture()
    y += 0.01 * np.exp(2j * np.pi * place / COMBS.period * np.arange(len(y)))
    slot.assert_right(slot.separate(y), 2e-3)


@pytest.mark.parametrize("start", [0, 1900, 3500])
def test_a_burst_is_dropped_and_not_averaged_in(start):
    slot = Slot()
    y = slot.capture()
    y[start : start + 600] += noise(slot.rng, 600, 0.2)
    found = slot.separate(y)
    slot.assert_right(found, 2e-3)
    assert found.receiver["trouble"] == Trouble.BURST


@pytest.mark.parametrize(("at", "count"), [(500, 1), (2100, 7), (3700, 300)])
def test_lost_samples_are_noticed(at, count):
    slot = Slot()
    y = np.delete(slot.capture(extra=count), np.arange(at, at + count))
    assert slot.separate(y).receiver["trouble"] & Trouble.SLIPPED


def test_a_silent_antenna_is_not_detected_and_the_rails_are_noticed():
    slot = Slot(gains=np.array([0.3, 0, 0.3]))
    assert slot.separate(slot.capture()).links["tx"].tolist() == [0, 2]
    assert slot.separate(noise(slot.rng, 4224, 0.01)).receiver["trouble"] == Trouble.UNHEARD
    clipped = np.clip((10 * slot.capture()).view(float), -1, 1).view(complex)
    assert slot.separate(clipped).receiver["trouble"] & Trouble.CLIPPED


def test_dc_and_noise_are_measured_through_a_burst_and_a_spur():
    rng = np.random.default_rng(0)
    y = 0.002j + noise(rng, 16384, 5e-4) + 1e-3 * np.exp(0.1j * np.arange(16384))
    y[6000:9000] += noise(rng, 3000, 0.1)
    dc, level, _ = measure_silence(y)
    assert dc == pytest.approx(0.002j, abs=3e-5)
    assert level == pytest.approx(1.25e-6, rel=0.2)


def test_a_linear_receiver_shows_no_compression_however_faint_the_pilots():
    for scale in (1, 0.1, 0.01, 3e-3):
        for seed in range(5):
            slot = Slot(seed, gains=scale * GAINS)
            found = slot.separate(slot.capture()).receiver
            assert abs(found["compression"]) ** 2 <= 16 * found["compression_variance"]
            assert found["compression_variance"] > 0 or scale < 0.1


def test_a_repaired_burst_does_not_let_a_loud_combs_markers_pass_for_its_neighbours():
    combs, gains = Combs(128, 64, 0.2, 0.014), np.tile([0.3, 0.02], 8)
    phased = 0
    for seed in range(12):
        slot = Slot(seed, combs, gains * np.exp(7j * np.random.default_rng(seed).random(16)))
        slot.delays[:] = slot.delays[0]  # the channels of one board share a buffer
        y = slot.capture(rms=3e-5)
        length = 250 * (seed + 1)
        y[200 : 200 + length] += noise(slot.rng, length, 0.05)
        links = slot.separate(y).links
        links = links[links["phased"] > 0]
        np.testing.assert_allclose(links["gain"], slot.gains[links["tx"]], rtol=0.1)
        phased += len(links)
    assert phased >= 12 * 4
