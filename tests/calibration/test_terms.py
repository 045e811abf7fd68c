"""Neighbours' waves, crosstalk and image filters, judged by plain NumPy and by closed forms."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from testbed.base.errors import InputError
from testbed.calibration.terms import Terms, Waves
from testbed.calibration.txpath import TxPath
from testbed.dsp.predistorter import Predistorter
from testbed.node.backlog import HISTORY
from tests.calibration.samples import (
    IMPAIRED,
    MEMORY_TAPS,
    calibration,
    neighbours,
    noise,
    predistorter,
    terms,
)

TAPS = [[(0, 0)], [(0, 0)], MEMORY_TAPS, [(0, 0), (3, -2)], [(2, 2), (5, 5)]]
USED = [0, 1, 3]
seeds = st.integers(0, 2**32)


def made_up(seed):
    """The arguments of a path of one to five antennas. Each kind of term may be absent."""
    rng = np.random.default_rng(seed)
    count, length = rng.integers(1, 6), rng.choice([1, 1, 5, 17])
    filters = noise(rng, count, length) / np.sqrt(2 * length) * (rng.random((count, 1)) < 0.85)
    luts = [predistorter(rng, TAPS[k], ceiling=rng.uniform(0.5, 1)) for k in rng.choice(5, count)]
    taps = rng.choice([0, 3, 20])
    targets, sources = rng.integers(count, size=(2, taps))
    lags, limits = rng.integers(-9, 10, taps), rng.uniform(0.5, 1, count)[sources]
    partners = np.full(count, -1)
    for a, b in rng.permutation(count)[: count // 2 * 2].reshape(-1, 2):
        partners[[a, b]] = [(b, a), (b, a), (b, -1), (-1, -1)][rng.integers(4)]
    images = 0.02 * noise(rng, count, rng.choice([1, 3, 7])) * rng.integers(2)
    waves = Waves(targets, sources, lags, 0.05 * noise(rng, taps), limits)
    image, carrier = 0.02 * noise(rng, 2, count) * rng.integers(2)
    extra = Terms(waves, partners, 0.05 * noise(rng, count), images)
    iq = {"image": image, "carrier": carrier}
    return {"filters": filters, "predistorters": luts, "terms": extra, **iq}


def cap(x, limit):
    return x * np.minimum(1, limit / np.maximum(np.abs(x), 1e-30))


def convolved(x, filters):
    return np.array([np.convolve(*pair, "same") for pair in zip(x, filters, strict=True)])


def expected(x, cyclic, filters, predistorters, image, carrier, terms):
    edge, sending = 64, filters.any(axis=1)
    x = np.pad(x.astype(complex), ((0, 0), (edge, edge)), "wrap" if cyclic else "constant")
    w = np.zeros_like(x)
    for m, n, lag, gain, limit in zip(*terms.waves, strict=True):
        w[m] += sending[n] * gain * np.roll(cap(x[n], limit), lag)
    v, e = convolved(x, filters), convolved(w, filters)
    ceilings = np.array([[lut.ceiling] for lut in predistorters])
    z = cap(
        np.array([lut(row) for lut, row in zip(predistorters, v + e, strict=True)]) - e, ceilings
    )
    chip = np.eye(len(x), dtype=complex)
    for m, n in enumerate(terms.partners):
        if n >= 0 and sending[m] and sending[n]:
            chip[m, n] = terms.crosstalk[m]
    z = np.linalg.solve(chip, z)
    z = cap(z - convolved(z.conj(), terms.image_filters), ceilings) - carrier[:, None]
    u = (z - image[:, None] * z.conj()) / (1 - np.abs(image[:, None]) ** 2)
    if image.any():
        u /= np.maximum(np.maximum(np.abs(u.real), np.abs(u.imag)) * 32768 / 32767, 1)
    return u[:, edge:-edge] * sending[:, None]


def signal(seed, antennas, length, level=0.3):
    return (level * noise(np.random.default_rng(seed), antennas, length)).astype(np.complex64)


@settings(max_examples=120)
@given(seeds, st.integers(1, 1700), st.booleans(), st.sampled_from([0.05, 0.15, 0.5]))
def test_run_follows_the_formula(seed, length, cyclic, level):
    parts = made_up(seed)
    path, x = TxPath(**parts), signal(seed, len(parts["filters"]), length, level)
    u = path.run(x, cyclic=cyclic)
    assert_allclose(u, expected(x, cyclic, **parts), rtol=0, atol=3e-6)
    assert_allclose(path.run(x, cyclic=cyclic, int16=True) @ [1, 1j] / 32768, u, rtol=0, atol=4e-5)


@settings(max_examples=120)
@given(seeds, st.lists(st.integers(0, 3) | st.integers(0, 900), max_size=9), st.booleans())
def test_any_division_into_blocks_gives_the_bits_of_run(seed, sizes, int16):
    path, sizes = TxPath(**made_up(seed)), [*sizes, 300]
    x = signal(seed, path.antennas, sum(sizes), 0.1)
    x[0, 5::397], x[-1, 11::731] = np.nan, 1e38
    stream = path.stream(int16=int16)
    blocks = [stream(block) for block in np.split(x, np.cumsum(sizes)[:-1], axis=1)]
    whole = path.run(np.pad(x, ((0, 0), (path.delay, 0))), int16=int16)
    assert np.hstack(blocks).tobytes() == whole[:, : x.shape[1]].tobytes()


@settings(max_examples=40)
@given(seeds, st.data())
def test_a_selection_keeps_the_terms_among_its_antennas_and_the_delay(seed, data):
    parts = made_up(seed)
    path = TxPath(**parts)
    rows = data.draw(st.lists(st.integers(0, path.antennas - 1), unique=True))
    x, part = signal(seed, path.antennas, 300), path.select(rows)
    parts["filters"] = parts["filters"] * np.isin(range(path.antennas), rows)[:, None]
    assert_allclose(part.run(x[rows]), expected(x, False, **parts)[rows], rtol=0, atol=3e-6)
    assert part.delay == path.delay


@pytest.mark.parametrize("int16", [False, True])
def test_threads_tiles_and_interleaved_antennas_give_the_same_bits(int16, monkeypatch):
    path = calibration(memory=True, equaliser=5, **IMPAIRED, **terms()).path
    x, stream = signal(0, 4, 20_001, 0.15), path.stream(int16=int16)
    small = np.hstack([stream(block) for block in np.array_split(x, 20, axis=1)])
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr("testbed.calibration.txpath._THREAD_WORK", 1)
    for form in (x, np.asfortranarray(x)):
        joined = path.stream(int16=int16).join(np.split(form, [2, 9000], axis=1))
        assert joined.tobytes() == small.tobytes()


@given(arrays(np.uint32, (2, 4, 80)), st.booleans())
def test_no_bit_pattern_gets_past_the_ceiling(bits, paper):
    cal, (x, w) = calibration(memory=True, equaliser=5, paper=paper, **terms()), bits.view("c8")
    for u in (cal.apply(x), cal.path.run(x, waves=w)):
        assert np.all(np.abs(u.astype(complex)) <= [[lut.ceiling] for lut in cal.predistorters])
        assert not u[2].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0.1, -np.inf)])
def test_samples_that_are_not_finite_count_as_zero_for_the_neighbours_too(bad):
    cal, x = calibration(equaliser=5, **terms()), signal(0, 4, 100)
    zeroed = x.copy()
    x[1, [0, 40, 99]], zeroed[1, [0, 40, 99]] = bad, 0
    assert_array_equal(cal.apply(x), cal.apply(zeroed))
    assert_array_equal(cal.waves(x), cal.waves(zeroed))


def test_overdrive_on_one_antenna_hardly_shows_on_its_neighbours():
    cal, x = calibration(neighbours=terms()["neighbours"]), signal(0, 4, 100, 0.1)
    before = cal.apply(x)
    x[1] = 1e30
    assert np.abs(cal.apply(x) - before)[[0, 3]].max() < 0.03


def test_terms_that_change_nothing_leave_every_bit():
    plain, x = calibration(memory=True, equaliser=5, **IMPAIRED), signal(0, 4, 999)
    idle = replace(plain, neighbours=terms()["neighbours"]).narrowed([])
    assert idle.apply(x).tobytes() == plain.apply(x).tobytes()
    assert (idle.delay_samples, idle.max_amplitude) == (plain.delay_samples, plain.max_amplitude)


def band_limited(occupancy, level=0.1, length=2048):
    inside = np.abs(np.fft.fftfreq(length)) < occupancy / 2
    x = np.fft.ifft(noise(np.random.default_rng(5), 4, length) * inside)
    return level * x / x.std()


def later(x, samples):
    turn = np.exp(-2j * np.pi * np.outer(samples, np.fft.fftfreq(x.shape[1])))
    return np.fft.ifft(np.fft.fft(x) * turn)


def true_waves(found, v, late):
    """Each amplifier's wave, at the time of its own DAC, for signals that leave `late`."""
    f, spectra = np.fft.fftfreq(v.shape[1]), np.fft.fft(later(v, late))
    responses = (found.gains[..., None] + found.slopes[..., None] * f) * (
        found.antennas[..., None] >= 0
    )
    return later(np.fft.ifft((responses * spectra[found.antennas]).sum(axis=1)), -late)


def error_db(got, wanted):
    return 10 * np.log10(np.max(np.var(got - wanted, axis=1) / np.var(wanted, axis=1)))


@pytest.mark.parametrize("occupancy", [0.05, 0.2, 0.6, 0.8])
@pytest.mark.parametrize("aligned", [False, True])
def test_waves_follow_gain_slope_and_delays(occupancy, aligned):
    found, lags = terms(late=3.0)["neighbours"], np.array([1, -2, 0, 0])
    cal = calibration(neighbours=found, occupancy=occupancy, equalisers=np.eye(5)[2 + lags])
    x, weights = band_limited(occupancy), cal.weights[:, None]
    wanted = true_waves(found, weights * x, (found.delays + lags) * (not aligned))
    assert error_db((weights * cal.waves(x, aligned))[USED], wanted[USED]) < -31


def test_a_wave_takes_only_the_taps_that_it_needs():
    found = neighbours(np.random.default_rng(0), late=0)
    gains = np.tile([0.1, 0.003, 0.001], (4, 1))
    found = replace(found, gains=gains, slopes=-2j * np.pi * 0.4 * gains)
    waves = found.waves(np.ones(4), np.ones(4), np.zeros(4), 0.1)
    assert waves.sources[waves.targets == 0].tolist() == [2, 1, 1]


def amplifier(u):
    return u / np.sqrt(1 + np.abs(u) ** 2)


def inverse(scale=1.0):
    return Predistorter.from_function(lambda v: scale * v / np.sqrt(1 - abs(scale * v) ** 2), 0.7)


def linearised(**fields):
    return calibration(predistorters=(inverse(),) * 4, paper=False, **fields)


@pytest.mark.parametrize(
    "use", ["apply", "predistort", "aligned", "without", "user", "reciprocity"]
)
def test_amplifiers_with_waves_and_crosstalk_send_what_is_wanted(use):
    """f(u + e) − e = v, where u has passed the crosstalk."""
    extra = {name: terms()[name] for name in ("neighbours", "partners", "tx_crosstalk")}
    cal, x, found = linearised(**extra), band_limited(0.2, 0.15), extra["neighbours"]
    weights, late = cal.weights, found.delays
    if use == "without":
        cal, weights = cal.without([0]), weights * [0, 1, 1, 1]
    elif use == "user":
        cal = cal.with_predistorter(1, inverse(0.9j))
    elif use == "reciprocity":
        cal, weights = cal.with_reciprocity([1, 1j, 1, -1]), np.array([1, -1j, 0, -1])
    elif use == "predistort":
        weights = np.array([1, 1, 0, 1])
    elif use == "aligned":
        late = 0 * late
    run = {"predistort": cal.predistort, "aligned": cal.aligned_path().run}.get(use, cal.apply)
    v, u = weights[:, None] * x, run(x, cyclic=True)
    e, used = true_waves(found, v, late), weights != 0

    def error(u):
        driven = u + extra["tx_crosstalk"][:, None] * u[extra["partners"]]
        return error_db((amplifier(driven + e) - e)[used], v[used])

    assert error(u) < -75
    if use == "apply":
        assert error(cal.narrowed([]).apply(x, cyclic=True)) > -52


def test_predistort_stays_right_when_the_reference_moves():
    cal, x = linearised(**terms()), band_limited(0.2)
    x[0], moved = 0, cal.without([0])
    cal = replace(cal, tx_crosstalk=None)
    u = moved.predistort(x * cal.reciprocity[moved.reference])
    assert_allclose(u[[1, 3]], cal.predistort(x)[[1, 3]], rtol=0, atol=2e-5)


def test_narrowing_keeps_only_the_waves_within_each_group():
    cal, x = calibration(**terms()), band_limited(0.2)
    narrow = cal.narrowed([[0, 1], [3]])
    assert narrow.neighbours.antennas.tolist() == [[1, -1, -1], [0, -1, -1], [-1] * 3, [-1] * 3]
    assert not narrow.waves(x)[3].any()
    assert_allclose(narrow.waves(x)[:2], cal.waves(x * [[1], [1], [0], [0]])[:2], atol=1e-7)
    assert_array_equal(narrow.tx_crosstalk, cal.tx_crosstalk)


def test_given_waves_bring_neighbours_to_a_selection_and_shift_with_the_samples():
    cal = calibration(memory=True, equaliser=5, **IMPAIRED, **terms())
    x, path = band_limited(0.2), cal.aligned_path()
    whole, w = path.run(x, cyclic=True), cal.waves(x)
    for rows in ([1, 0], [3]):
        own, waves = np.roll([x[rows], w[rows]], 7, axis=2)
        u = path.select(rows).run(own, cyclic=True, waves=waves)
        assert_allclose(u, np.roll(whole[rows], 7, axis=1), rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="waves must have shape"):
        path.run(x, waves=w[:2])


def test_an_advance_moves_an_antennas_whole_drive():
    cal, x = linearised(neighbours=terms()["neighbours"]), band_limited(0.1, 0.15)
    advances = np.array([0.4, -0.3, 0, 0.1])
    u, still = (cal.aligned_path(each).run(x, cyclic=True) for each in (advances, None))
    assert error_db(u[USED], later(still, -advances)[USED]) < -62


def test_a_node_remembers_enough_for_the_longest_path():
    found = replace(terms()["neighbours"], delays=np.array([64.0, -64, 0, 0.5]))
    lut = predistorter(np.random.default_rng(0), [(0, 0), (256, 256)])
    cal = calibration(
        neighbours=found,
        tx_image_filter=np.full((4, 63), 1e-3),
        equalisers=np.eye(49)[[48, 0, 24, 24]],
        predistorters=(lut,) * 4,
    )
    x, path = signal(0, 4, 1500), cal.path
    split = 700 + path.delay
    resumed = path.stream(past=x[:, 700 - HISTORY : split])(x[:, split:])
    assert_array_equal(resumed, path.stream()(x)[:, split:])
