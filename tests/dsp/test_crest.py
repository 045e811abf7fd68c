"""Crest factor reduction, judged by SciPy's resampling and by spectra."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from scripts.benchmarks.crest import evm_percent, gaussian, papr_db, streamed
from testbed import InputError, reduce_crest
from testbed.dsp.crest_pulses import StreamCanceller
from testbed.sim.truth import true_aclr_db

X = gaussian(0, 16384)
pytestmark = pytest.mark.filterwarnings("error")


def share_outside(x, low, high):
    frequency, density = np.fft.fftfreq(len(x)), np.abs(np.fft.fft(x)) ** 2
    return density[(frequency < low) | (frequency > high)].sum() / density.sum()


@pytest.mark.parametrize(("seed", "length"), [(0, 2**16), (1, 2**16), (2, 2**16), (3, 100_001)])
def test_gaussian_ofdm_meets_the_targets(seed, length):
    x = gaussian(seed, length)
    y = reduce_crest(x, papr_db=7.5, occupancy=0.3)
    assert papr_db(x) > 10
    assert 7.4 < papr_db(y) <= 7.7
    assert evm_percent(y, x) < 2.9
    assert true_aclr_db(y, 0.3) > 70


def test_a_run_of_filtered_symbols_meets_the_targets():
    symbols = [np.pad(gaussian(seed, 1024, 0.28), (72, 0), "wrap") for seed in range(60)]
    x = np.convolve(np.hstack(symbols), signal.firwin(1001, 0.29, window=("kaiser", 9)))
    y = reduce_crest(x, papr_db=7.5, occupancy=0.3)
    frequency, density = signal.welch(y, 1, "blackmanharris", 8192, return_onesided=False)
    assert density[np.abs(frequency) > 0.151].sum() < 1e-6 * density.sum()
    assert papr_db(y) <= 7.7
    assert evm_percent(y, x) < 3


@pytest.mark.parametrize("seed", [1, 3, 8])
def test_peaks_between_samples_give_way_where_that_keeps_the_evm_within_three_percent(seed):
    x = gaussian(seed, 4096)
    y = reduce_crest(x, papr_db=7.5, occupancy=0.3)
    assert 10 * np.log10(np.abs(y).max() ** 2 / np.mean(np.abs(y) ** 2)) <= 7.7 < papr_db(y) < 8.7
    assert evm_percent(y, x) < 3
    assert true_aclr_db(y, 0.3) > 70


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 6, 7, 9, 10, 11])
def test_a_short_symbol_costs_little_more_than_its_peaks_must(seed):
    """Lowering a peak by a takes at least a² / occupancy of energy from within the channel."""
    x = gaussian(seed, 4096)
    y = reduce_crest(x, papr_db=7.5, occupancy=0.3)
    fine = np.abs(signal.resample(x, 8 * 4096))
    excess = fine[signal.find_peaks(fine)[0]] - 10 ** (papr_db(y) / 20)
    least_percent = 100 * np.sqrt(np.sum(excess[excess > 0] ** 2) / 0.3 / 4096)
    assert evm_percent(y, x) < 1.1 * least_percent
    assert papr_db(y) <= (7.7 if evm_percent(y, x) > 2.2 else 7.52)
    assert true_aclr_db(y, 0.3) > 70


@pytest.mark.parametrize("occupancy", [0.02, 0.6, 0.8])
def test_peaks_between_samples_are_lowered_in_any_channel(occupancy):
    x = gaussian(1, 2**15, occupancy)
    y = reduce_crest(x, 7, occupancy)
    assert papr_db(x) > 8
    assert papr_db(y) <= 7.22
    assert share_outside(y, -occupancy / 2, occupancy / 2) < 1e-6


def test_the_ends_of_a_waveform_are_joined():
    shift = -np.abs(X).argmax()
    y = reduce_crest(np.roll(X, shift), 7.5, 0.3)
    assert np.abs(y - np.roll(reduce_crest(X, 7.5, 0.3), shift)).max() < 1e-4


def test_each_row_is_held_to_its_own_power_so_a_beam_keeps_its_shape():
    weights = np.array([1, 0.01j, 0, -3e-200, 1e200])
    y = reduce_crest(np.outer(weights, X), 7.5, 0.3)
    assert not y[2].any()
    for row, weight in zip(y[weights != 0], weights[weights != 0], strict=True):
        assert evm_percent(row / weight, y[0]) < 0.01
    assert papr_db(y[0]) <= 7.7


@pytest.mark.parametrize(
    "x", [X / 7, np.ones(1), np.ones((2, 5)), np.zeros(9), np.zeros((3, 0)), 1j ** np.arange(64)]
)
def test_a_signal_below_the_target_comes_back_as_a_copy(x):
    y = reduce_crest(x, 13)
    assert np.array_equal(y, x)
    assert not np.shares_memory(y, x)


@pytest.mark.parametrize(
    ("given_as", "returned"),
    [("c8", "c8"), (">c8", "c8"), ("c16", "c16"), ("f4", "c8"), ("f8", "c16"), ("i2", "c8")],
)
def test_the_precision_is_kept_and_the_input_is_left_alone(given_as, returned):
    x = (1000 * (X if "c" in given_as else X.real)).astype(given_as)[::-1]
    before, y = x.copy(), reduce_crest(x, 9, 0.3)
    assert (y.dtype, y.shape) == (returned, x.shape)
    assert np.array_equal(x, before)
    assert papr_db(y) <= 9.2


def test_silence_is_not_counted_and_stays_silent():
    burst = X * signal.windows.tukey(len(X), 0.01)
    y = reduce_crest(np.pad(burst, 40_000), 7.5, 0.3)
    reach = int(64 / 0.3) + 1
    assert not y[: 40_000 - reach].any()
    assert not y[reach - 40_000 :].any()
    assert 7.4 < papr_db(y[40_000:-40_000]) <= 7.75
    assert evm_percent(y[40_000:-40_000], burst) < 3


def test_by_default_the_error_stays_in_the_band_of_the_signal():
    x = gaussian(2, 2**15, 0.1) * 1j ** np.arange(2**15)
    y = reduce_crest(x)
    assert papr_db(y) <= 7.7
    assert share_outside(y, 0.2, 0.3) < 1e-7


def test_a_signal_keeps_its_own_leakage_and_gains_none():
    x = np.hstack([np.pad(gaussian(seed, 256), (18, 0), "wrap") for seed in range(100)])
    y = reduce_crest(x, 7.5, 0.3)
    assert true_aclr_db(x, 0.3) < 35
    assert share_outside(y - x, -0.15, 0.15) < 1e-4
    assert papr_db(y) <= 7.75


@pytest.mark.parametrize(
    "x", [gaussian(0, 16384, 0.5), X * np.tile(1j ** (np.arange(8) / 2), 2048)]
)
def test_a_signal_beyond_the_channel_is_reduced_with_a_warning(x):
    with pytest.warns(UserWarning, match="4[0-3]% of the power lies outside") as caught:
        y = reduce_crest(x, 7.5, 0.3)
    assert caught[0].filename == __file__
    assert papr_db(y) <= 7.7


def test_a_costly_target_warns_and_an_impossible_one_raises():
    with pytest.warns(UserWarning, match="EVM of") as caught:
        y = reduce_crest(X, 4, 0.3)
    assert f"{evm_percent(y, X):.1f}%" in str(caught[0].message)
    assert papr_db(y) <= 4.2
    with pytest.raises(InputError, match=r"PAPR of row 1 cannot be brought to 0\.5 dB"):
        reduce_crest([np.ones(len(X)), X], 0.5, 0.3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, 2], [3, np.nan]],), r"x\[1, 1\] is nan"),
        (([1, np.inf],), r"x\[1\] is inf"),
        (([[1, 2], [3]],), "rows of equal length"),
        (("samples",), "must be numbers"),
        ((1.0,), "shape"),
        ((np.ones((2, 2, 2)),), "shape"),
        ((np.ones((4096, 2)),), "transpose"),
        ((np.broadcast_to(1j, 2**24 + 1),), "up to 16777216"),
        *(((X, bad), "papr_db") for bad in (0, -7.5, np.nan, np.inf, "7.5", None, True, 7j)),
        *(((X, 7.5, bad), "occupancy") for bad in (0, 1.5, 20e6, np.nan, "0.3")),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        reduce_crest(*arguments)


def test_a_stream_is_held_to_its_level():
    x, level = gaussian(0, 2**16), 10 ** (7.5 / 20)
    y = streamed(x, level)
    assert np.abs(signal.resample(y, 8 * len(y))).max() < 1.003 * level
    assert evm_percent(y, x) < 2.9
    assert true_aclr_db(y, 0.3) > 70


@settings(max_examples=25, deadline=None)
@given(
    st.lists(st.integers(0, 6000), max_size=5),
    st.sampled_from([0.1, 0.3, 0.8]),
    st.sampled_from([0.3, 1.5, 2.4]),
)
def test_any_division_of_a_stream_gives_the_same_bits(cuts, occupancy, level):
    canceller, edges = StreamCanceller(occupancy), [0, *sorted(cuts), 6000]
    x = np.pad(gaussian(0, 6000, occupancy), canceller.reach)[None]
    parts = [
        canceller(np.array_split(x[:, start : stop + 2 * canceller.reach], 3, axis=1), level)
        for start, stop in pairwise(edges)
    ]
    assert np.array_equal(np.hstack(parts), canceller([x], level))


def test_wild_samples_and_overdrive_do_not_upset_a_stream():
    x = 0.1 * X
    x[[1000, 2000, 3000]] = np.nan, np.inf, 3e38
    y = streamed(x, 1.0)
    assert y[1000] == y[2000] == 0
    assert np.array_equal(y[4000:], x[4000:].astype(np.complex64))
    assert np.abs(y).max() <= 4
    tone = 2 * np.exp(2j * np.pi * np.arange(4096) / 64)
    assert np.abs(streamed(tone, 1.0)).max() < 2
