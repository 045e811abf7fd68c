"""`array.measure`, against the simulator's truth."""

import ctypes.util
import warnings
from dataclasses import replace

import numpy as np
import pytest

import testbed
from scripts.benchmarks.measure import compare, four_plutos, true_channels
from testbed.base.arrays import db, power
from testbed.calibration.neighbours import Neighbours
from testbed.sim.truth import ofdm, true_aclr_db
from testbed.store.state import State
from tests.tools import need

N = np.arange(4096)


def opened(state, *channels, rf=None, **sim):
    boards = [{"kind": "sim", "channels": count} for count in channels]
    config = {"board": boards, "rf": rf or {}, "sim": {"bench": "ordinary", **sim}}
    return testbed.open_array(config, state)


def waveforms(*peaks, length=4096, occupancy=0.2, papr_db=9.0):
    rng = np.random.default_rng(5)
    return np.array([peak * ofdm(rng, length, occupancy, papr_db) for peak in peaks])


def assert_right(array, x, corrected=False, within_db=0.5, occupancy=0.2):
    """ACLR is resolved, a resolved figure is near the truth, and no bound flatters."""
    errors, bounds = compare(array, array.simulation, x, corrected, occupancy)
    errors, bounds = errors[:, x.any(axis=1)], bounds[:, x.any(axis=1)]
    assert not bounds[0].any()
    assert np.all(np.where(bounds, errors > -0.2, np.abs(errors) < within_db)), errors
    assert array.simulation.unmuted() == []


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    state = tmp_path_factory.mktemp("state")
    with opened(state, 1, 1, 1, 1, wifi_probability=0.5) as array:
        array.calibrate()
        yield array


@pytest.fixture(scope="module")
def uncalibrated(tmp_path_factory):
    with opened(tmp_path_factory.mktemp("state"), 1, 1, 1, 1, seed=1) as array:
        yield array


def test_through_pyadi_iio():
    need(ctypes.util.find_library("iio"), "libiio")
    with four_plutos(True, {}, wifi_probability=0.5) as (array, truth):
        errors, bounds = compare(array, truth, waveforms(0.9, 0.6, 0.8, 0.7), False)
        assert np.abs(errors).max() < 0.5
        assert not bounds.any()
        assert truth.unmuted() == []


def test_the_output_is_the_amplifiers_with_a_gain_of_one_for_weak_samples(uncalibrated):
    x = waveforms(0.9, 0.9, 0.9, 0.9)
    seen, true = uncalibrated.measure(x, corrected=False), uncalibrated.simulation.radiate(x)
    for m, (got, y) in enumerate(zip(seen.output, true, strict=True)):
        tones = np.fft.fft(x[m], norm="ortho")
        cross = (np.fft.fft(y) * tones.conj())[1:400]  # the truth keeps the TX filter's delay
        slope = np.polyfit(np.arange(1, 400), np.unwrap(np.angle(cross)), 1)[0]
        y = np.fft.ifft(np.fft.fft(y) * np.exp(-1j * slope * np.fft.fftfreq(4096, 1 / 4096)))
        weak = np.abs(x[m]) < 0.15
        y /= np.vdot(x[m, weak], (y - y.mean())[weak]) / np.vdot(x[m, weak], x[m, weak])
        assert db(power(got - y) / power(y)) < -40
        assert true_aclr_db(got) == pytest.approx(seen.aclr_db[m], abs=0.1)
        step = (np.abs(x[m]) * 32 / 0.9).astype(int) == 22
        gain = np.vdot(x[m, step], (y - y.mean())[step]) / np.vdot(x[m, step], x[m, step])
        assert seen.amplitude[m, 22] == pytest.approx(22.5 * 0.9 / 32, abs=0.01)
        assert seen.am_am_db[m, 22] == pytest.approx(db(abs(gain) ** 2), abs=0.08)
        assert seen.am_pm_deg[m, 22] == pytest.approx(np.degrees(np.angle(gain)), abs=0.5)
        assert seen.am_am_db[m, 22] < -0.8


def test_clipping_is_measured_with_a_warning(calibrated):
    x = calibrated.calibration.max_amplitude * waveforms(1.5, 0, 3, 0)
    with pytest.warns(UserWarning, match="saturate above") as caught:
        assert_right(calibrated, x, corrected=True)
    assert caught[0].filename.endswith("measure.py")


def test_near_the_floor_a_figure_is_right_or_a_bound(calibrated):
    x = calibrated.calibration.max_amplitude * waveforms(0, 1, 0, 0.03)
    errors, bounds = (a[:, 1::2] for a in compare(calibrated, calibrated.simulation, x, True))
    assert np.all(np.where(bounds, errors > 0, np.abs(errors) < 1))
    assert bounds.any()


def test_noise_is_not_taken_for_distortion(tmp_path):
    with opened(tmp_path, 1, 1, amplifier="linear", noise_dbfs=-42) as array:
        seen = array.measure(waveforms(0.9, 0), corrected=False)
    assert seen.aclr_is_bound[0]
    assert seen.aclr_db[0] > seen.aclr_floor_db[0] + 3


def test_a_predistorter_fitted_to_the_output_linearises(calibrated):
    x, mine = waveforms(0.9, 0, 0, 0), calibrated.calibration
    y = calibrated.measure(x, corrected=False).output[0]
    basis = y[:, None] * np.abs(y[:, None]) ** (2 * np.arange(6))
    used = np.abs(y) < 1.05 * mine.predistorters[0].limit
    a = np.linalg.lstsq(basis[used], x[0, used])[0]
    mine = mine.with_predistorter(0, lambda v: v * np.polyval(a[::-1], np.abs(v) ** 2))
    judged = calibrated.simulation.judge(mine)
    assert a[0] == pytest.approx(1, abs=0.015)
    assert judged.aclr_db[0] > 58
    assert judged.reciprocity_error_db[1] < -35


def test_it_changes_neither_the_calibration_nor_the_history(tmp_path):
    def stored():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    with opened(tmp_path, 1, 1) as array:
        with pytest.raises(testbed.TestbedError, match="Calibrate first"):
            array.measure(waveforms(0.3, 0.3))
        number = array.calibrate().id
    with opened(tmp_path, 1, 1) as array:  # here `transmit` would first file a check
        before = stored()
        assert array.measure(waveforms(0.3, 0)).aclr_db[0] > 55
        array.measure(waveforms(0.8, 0), corrected=False)
        assert (array.calibration.id, array.calibration.stale, array.report) == (number, "", None)
        assert stored() == before


def test_a_row_of_zeros_never_opens_its_attenuator(tmp_path):
    with opened(tmp_path, 2, 2) as array:
        opened_ever, cluster = set(), array._session.cluster
        ask = cluster._ask

        def watching(requests):
            replies = ask(requests)
            opened_ever.update(array.simulation.unmuted())
            return replies

        cluster._ask = watching
        seen = array.measure(waveforms(0, 0.8, 0, 0), corrected=False)
    assert opened_ever == {1}
    assert np.isfinite(seen.aclr_db).tolist() == [False, True, False, False]
    assert np.isnan(seen.output[[0, 2, 3]]).all()


@pytest.mark.parametrize(
    ("channels", "sim"),
    [
        ((1, 1), {"shared_reference": False, "separate_antennas": True}),
        ((2,), {}),
        ((2, 2), {"half_duplex": True}),
        ((1, 1, 2), {"bench": "rough"}),
        ((1, 1, 1), {"spur_dbfs": -40, "spur_offset_hz": 6.1e5}),
        ((1, 1, 1), {"rf": {"sample_rate_hz": 23.04e6}, "wifi_probability": 0.9}),
        ((1, 1), {"fault": [{"kind": "compressing_rx", "antenna": 1}]}),
        ((2, 2), {"fault": [{"kind": "clipping_rx", "antenna": 2}]}),
        ((1, 1, 1), {"fault": [{"kind": "dead_rx", "antenna": 0}]}),
        ((1, 1), {"fault": [{"kind": "dropped_samples", "board": 1, "probability": 0.4}]}),
        ((1, 1), {"fault": [{"kind": "frequency_offset", "board": 1, "offset_hz": 4e4}]}),
    ],
    ids=str,
)
def test_other_benches(tmp_path, channels, sim):
    with opened(tmp_path, *channels, **sim) as array:
        assert_right(array, waveforms(0.7, 0.8, 0, 0)[: array.antennas])


@pytest.mark.parametrize("sim", [{"amplifier": "gan_memory"}, {"coupling_echo_db": -12}], ids=str)
def test_a_slope_may_be_the_amplifiers_or_the_links(tmp_path, sim):
    with opened(tmp_path, 1, 1, 1, **sim) as array:
        assert_right(array, waveforms(0.7, 0.8, 0), within_db=1)


@pytest.mark.parametrize(
    ("row", "occupancy"),
    [
        (0.7 * np.exp(2j * np.pi * 150 * N / 4096), 0.2),
        (0.45 * np.exp(2j * np.pi * np.outer([250, -209], N) / 4096).sum(axis=0), 0.2),
        (waveforms(0.8, length=64, papr_db=6)[0], 0.2),
        (waveforms(0.8, length=40002, papr_db=10)[0], 0.2),
        (waveforms(0.8, occupancy=0.05)[0], 0.05),
        (waveforms(0.8)[0] * np.clip(4 * np.sin(np.pi * N / 2048), 0, 1) ** 2, 0.2),
    ],
    ids=["tone", "two tones", "short", "long", "narrow", "burst"],
)
def test_other_waveforms(uncalibrated, row, occupancy):
    assert_right(uncalibrated, np.outer([0, 1, 0, 0], row), within_db=0.7, occupancy=occupancy)


def test_each_side_of_an_lte_channel_has_its_own_aclr(tmp_path):
    rf, width, spacing = {"sample_rate_hz": 23.04e6, "bandwidth_hz": 18e6}, 4.5 / 23.04, 5 / 23.04
    x = waveforms(0.8, 0, 0.8, 0, occupancy=width)
    with opened(tmp_path, 1, 1, 1, 1, rf=rf, amplifier="gan_memory") as array:
        air = array.simulation._air
        for m, sign in ((0, 1), (2, -1)):  # a bias network that lags, or leads
            air.chains.amplifiers[m] = lambda u, sign=sign: (
                u * (1 - 0.2 * abs(u) ** 2 + 0.15j * abs(np.roll(u, sign, -1)) ** 2)
            )
        seen = array.measure(x, corrected=False, channel_width_hz=4.5e6, channel_spacing_hz=5e6)
        lower, upper, evm = true_channels(array.simulation, x, x, width, spacing)[0][:, ::2]
        touching = true_channels(array.simulation, x, x, width, width)[0][0, ::2]
    assert np.prod(lower - upper) < -16
    assert np.all(lower > touching + 1)
    assert seen.aclr_lower_db[::2] == pytest.approx(lower, abs=0.5)
    assert seen.aclr_upper_db[::2] == pytest.approx(upper, abs=0.5)
    assert seen.aclr_db[::2] == pytest.approx(np.minimum(lower, upper), abs=0.5)
    assert seen.evm_percent[::2] == pytest.approx(evm, rel=0.05)
    assert not np.any([seen.aclr_lower_is_bound, seen.aclr_upper_is_bound])
    assert np.all(seen.aclr_lower_floor_db[::2] > lower + 6)
    assert (seen.channel_width_hz, seen.channel_spacing_hz) == pytest.approx((4.5e6, 5e6))


def test_adjacent_channels_beyond_the_pilots_get_a_warning(uncalibrated):
    with pytest.warns(UserWarning, match="reach 0.475 of the sample rate"):
        uncalibrated.measure(waveforms(0.8, 0, 0, 0), corrected=False, channel_spacing_hz=1.5e6)


def test_an_antenna_is_measured_alone_and_says_what_that_leaves_out(tmp_path):
    bounds = np.array([[-53.0, -52, -54], [-45, -44, -46], [-39, -38, -40]])
    gains, others = np.full((3, 1), 0.3 + 0j), np.array([[1], [0], [1]])
    waves = Neighbours(others, gains, 0 * gains, np.zeros(3), np.ones(3), bounds, 7 - bounds)
    with opened(tmp_path, 1, 1, 1, iq_corner_mismatch=0.04) as array:
        State(tmp_path).commit(replace(array.calibrate(), neighbours=waves, id=None))
        x, cluster = array.calibration.max_amplitude * waveforms(1, 1, 1), array._session.cluster
        sending, receive = set(), cluster.receive

        def watching(*arguments):
            sending.add(tuple(array.simulation.unmuted()))
            return receive(*arguments)

        cluster.receive = watching
        with pytest.warns(UserWarning, match="leave out.* -52.0 dB.* 59.0 dB.* -38.0 dB.* 45.0"):
            seen = array.measure(x)
    assert sending == {(), (0,), (1,), (2,)}
    # No wave's term was sent, and the receivers' images were removed across the band.
    assert np.all(seen.nmse_db < -53)


def test_a_faint_tones_bound_counts_the_dacs_rounding(uncalibrated):
    x = np.outer([1, 0, 0, 0], 0.2 * np.exp(2j * np.pi * 151 * N / 4096))
    errors, bounds = compare(uncalibrated, uncalibrated.simulation, x, False)
    assert bounds[0, 0]
    assert errors[0, 0] > 0


def test_a_waveform_wider_than_the_channel_gets_a_warning(uncalibrated):
    x = waveforms(0.8, 0, 0, 0, occupancy=0.3)
    with pytest.warns(UserWarning, match="antenna 0 does not fit a channel of 0.2"):
        uncalibrated.measure(x, corrected=False)
    assert_right(uncalibrated, x, occupancy=0.3)


@pytest.mark.parametrize(
    ("channels", "fault", "peak", "cause"),
    [
        ((2, 2), {"kind": "dead_tx", "antenna": 0}, 0.8, "no other antenna receives"),
        ((1, 1, 1), {"kind": "lost_board", "board": 0}, 0.8, "does not answer"),
        ((1, 1), {"kind": "clipping_rx", "antenna": 1}, 0.8, "overloads"),
        ((1, 1), None, 0.002, "lost in the noise"),
    ],
)
def test_an_antenna_that_cannot_be_measured_is_nan(tmp_path, channels, fault, peak, cause):
    with opened(tmp_path, *channels, fault=[fault] if fault else []) as array:
        x = waveforms(peak, 0.8, 0, 0)[: array.antennas]
        with pytest.warns(UserWarning, match=f"antenna 0 could not be measured: .*{cause}"):
            seen = array.measure(x, corrected=False)
        assert np.isnan([seen.aclr_db[0], seen.nmse_db[0], *seen.output[0]]).all()
        assert np.isfinite(seen.aclr_db[1])


def test_an_antenna_that_the_calibration_excludes_is_nan(tmp_path):
    with opened(tmp_path, 1, 1, 1, fault=[{"kind": "dead_rx", "antenna": 2}]) as array:
        with warnings.catch_warnings(action="ignore"):
            array.calibrate()
        with pytest.warns(UserWarning, match="antenna 2 .* excluded from the calibration"):
            assert np.isnan(array.measure(waveforms(0, 0, 0.3)).aclr_db).all()


GOOD = waveforms(0.5, 0.5, 0.5, 0.5)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (GOOD[0], {}, r"shape \(4, N\)"),
        (GOOD[:3], {}, r"shape \(4, N\)"),
        ("text", {}, "must be numbers"),
        (GOOD[:, :101], {}, "even length"),
        (GOOD[:, :8], {}, "from 16 to 262144"),
        (np.zeros((4, 2**18 + 2), "c8"), {}, "from 16 to 262144"),
        (np.where(N == 7, np.nan, GOOD), {}, "sample 7 of antenna 0 is NaN"),
        (np.where(N == 7, np.inf, GOOD), {}, "infinite"),
        (0 * GOOD, {}, "all zero"),
        (0 * GOOD + 0.5, {}, "carrier"),
        (2.1 * GOOD, {"corrected": False}, "reach 1.05"),
        (8.2 * GOOD, {}, "reach 4.1"),
        (GOOD, {"occupancy": 5e6}, "share of the sample rate"),
        (GOOD, {"occupancy": np.nan}, "share of the sample rate"),
        (GOOD, {"channel_width_hz": 4.5e6, "channel_spacing_hz": 5e6}, "at least 14.5 MS/s"),
        (GOOD, {"channel_spacing_hz": 1.7e6}, "do not fit in 4 MS/s"),
        (GOOD, {"channel_width_hz": 4.5}, "width is in Hz"),
        (GOOD, {"channel_width_hz": "wide"}, "number of Hz"),
        (GOOD, {"channel_spacing_hz": np.nan}, "number of Hz"),
        (GOOD, {"channel_width_hz": 1e6, "channel_spacing_hz": 9e5}, "centre to centre"),
        (GOOD, {"channel_width_hz": 8e5, "occupancy": 0.2}, "not both"),
    ],
)
def test_bad_input_is_refused_and_mutes(calibrated, x, options, message):
    before = calibrated.calibration.id
    calibrated.transmit(GOOD, corrected=False)
    with pytest.raises(testbed.InputError, match=message):
        calibrated.measure(x, **options)
    assert calibrated.simulation.unmuted() == []
    assert calibrated.calibration.id == before
