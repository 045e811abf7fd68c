"""Captures whose files do not say how they are laid out: words, halves and channels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import InputError
from testbed.fit.readers.captures import read_signals
from testbed.fit.readers.halves import grouped
from testbed.fit.selection import Side, select
from tests.fit import bench
from tests.fit.bench import iq, npy, put, raw, sigmf, text

X = bench.multicarrier(1024)
Y = bench.noisy(bench.amplify(X)) / 10
SENT = {"in.npy": npy(X)}


def captures(folder, files, sent=None, received=None):
    (x, x_q), (y, y_q), _ = grouped(put(folder, files))
    return select(
        Side("input", x, q_path=x_q, **sent or {}), Side("output", y, q_path=y_q, **received or {})
    )


def counts(z, bits, level=0.9):
    return np.rint(z * level * 2 ** (bits - 1))


def words(z, bits, offset):
    return (iq(z).astype(int) + offset * 2 ** (bits - 1)) % 2**bits


def csv(table, header=""):
    return text(table, header=header, spelling="{}")


@given(bits=st.integers(8, 48), offset=st.booleans(), level=st.sampled_from([0.2, 0.99]))
@settings(max_examples=15)
def test_words_of_any_size_give_their_values(tmp_path_factory, bits, offset, level):
    x, y = counts(X, bits, level), counts(Y, bits, level)
    files = {"a.csv": csv(words(x, bits, offset)), "b.csv": csv(words(y, bits, offset), "I,Q\n")}
    found = captures(tmp_path_factory.mktemp("words"), files)
    for capture, truth in zip(found, (x, y), strict=True):
        assert np.array_equal(capture.samples, truth)
        [note] = capture.notes
        assert f"{bits}-bit " + ("offset binary" if offset else "two's complement") in note
    saved = found[0].signal.save(1j * x, None)
    assert saved == {".csv": csv(words(1j * x, bits, offset))}


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize(
    ("name", "bits"),
    [("a.npy", 14), ("a.cs16", 12), ("a.cu16", 12), ("a.dat", 12), ("a.cs16", 16), ("a.dat", 16)],
)
def test_words_in_binary_files(tmp_path, name, bits, offset):
    def write(z):
        stored = words(z, bits, offset).astype("<u2")
        return npy(stored) if name == "a.npy" else stored.tobytes()

    x = counts(X, bits)
    found = captures(tmp_path, {name: write(x), "b.npy": npy(Y)})[0]
    assert np.array_equal(found.samples, x)
    assert list(found.signal.save(-x, None).values()) == [write(-x)]


def test_two_untyped_files_of_offset_words_are_not_taken_for_wider_ones(tmp_path):
    x = bench.multicarrier(1024, width=0.8)
    values = counts(x, 14), counts(bench.noisy(bench.amplify(x), 1, -25) / 10, 14, 0.15)
    a, b = (words(z, 14, offset=True).astype("<u2").tobytes() for z in values)
    found = captures(tmp_path, {"a.dat": a, "b.dat": b})
    assert np.array_equal([each.samples for each in found], values)


RAMP = np.rint(np.linspace(0, 30000, 1024))


@pytest.mark.parametrize(
    "x",
    [RAMP + 0j, RAMP * (1 + 1j), counts(X, 12) + 2100 + 6000j, np.rint(3e4 * np.abs(X)) + 0j],
    ids=["sweep", "sweep of I and Q", "carrier", "envelope"],
)
def test_counts_that_are_merely_positive_stay_as_they_are(tmp_path, x):
    v = x / np.abs(x).max()
    y = bench.noisy(1j * v * (1 - (0.3 + 0.1j) * np.abs(v) ** 2))
    found = captures(tmp_path, {"a.csv": csv(iq(x), "I,Q\n"), "b.npy": npy(y)})[0]
    assert np.array_equal(found.samples, x)
    assert not found.notes


def test_an_option_says_what_the_words_are(tmp_path):
    y = counts(bench.multicarrier(1024, seed=5), 12)
    files = SENT | {"b.csv": csv(stored := words(y, 12, offset=False))}
    with pytest.raises(InputError, match=r"two's complement or plain.*--output-format plain, or"):
        captures(tmp_path, files)
    for option, truth in (("twos12", y), ("plain", stored @ [1, 1j])):
        found = captures(tmp_path, files, received={"sample_format": option})[1]
        assert np.array_equal(found.samples, truth)
        assert not found.notes
    for option, cause in (("offset8", r"b\.csv is not 8-bit offset"), ("twos64", "4 to 52 bits")):
        with pytest.raises(InputError, match=cause):
            captures(tmp_path, files, received={"sample_format": option})


HALVES = {
    "column": (".csv", lambda v: csv(v[:, None])),
    "row": (".txt", lambda v: csv(v[None])),
    "header and time": (".csv", lambda v: csv(np.c_[np.arange(len(v)) / 1e6, v], "t,volts\n")),
    "decimal commas": (".csv", lambda v: csv(v[:, None], "value\n").replace(b".", b",")),
    "index and counts": (".csv", lambda v: csv(np.c_[: len(v), v % 4096].astype(int))),
    "npy": (".npy", npy),
    "bare floats": (".bin", lambda v: v.astype("<f4").tobytes()),
    "bare counts": (".cs16", lambda v: v.astype("<i2").tobytes()),
}


@pytest.mark.parametrize("form", HALVES)
def test_i_and_q_in_separate_files(tmp_path, form):
    (suffix, write), x, y = HALVES[form], counts(X, 12), counts(Y, 12)
    parts = {"in_q": x.imag, "out_i": y.real, "in_i": x.real, "out_q": y.imag}
    found = captures(tmp_path, {name + suffix: write(v) for name, v in parts.items()})
    assert np.array_equal([each.samples for each in found], [x, y])
    saved = found[0].signal.save(y, None)
    assert saved.keys() == {f"_i{suffix}", f"_q{suffix}"}
    again = captures(tmp_path, SENT | {f"b{end}": content for end, content in saved.items()})[1]
    assert np.array_equal(again.samples, y)


def test_real_sigmf_recordings_are_halves_too(tmp_path):
    files = sigmf("re", Y.real.tobytes(), "rf64_le") | sigmf("im", Y.imag.tobytes(), "rf64_le")
    found = captures(tmp_path, SENT | files)[1]
    assert np.array_equal(found.samples, Y)
    saved = found.signal.save(X, None)
    assert saved["_q.sigmf-data"] == X.imag.tobytes()
    assert b"rf64_le" in saved["_q.sigmf-meta"]


@pytest.mark.parametrize(
    ("names", "order"),
    [
        ("txI.csv txQ.csv rxI.csv rxQ.csv", [0, 1, 2, 3]),
        ("ximag.txt xreal.txt yimag.txt yreal.txt", [1, 0, 3, 2]),
        ("I1.csv I2.csv Q1.csv Q2.csv", [0, 2, 1, 3]),
        ("a/i.csv a/q.csv b/q.csv b/i.csv", [0, 1, 3, 2]),
        ("in.npy out_im.csv out_re.csv", [0, None, 2, 1]),
        ("a.csv b.csv c.csv d.csv", [0, 1, 2, 3]),
    ],
)
def test_names_say_which_file_is_which_part(tmp_path, names, order):
    paths = [tmp_path / name for name in names.split()]
    sent, received, notes = grouped(paths)
    assert [*sent, *received] == [None if k is None else paths[k] for k in order]
    assert bool(notes) == names.startswith("a.csv")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"b_i.npy": npy(Y.real), "b_q.npy": npy(Y.imag[1:])}, "have 1024 and 1023 samples"),
        ({"b_i.npy": npy(Y), "b_q.npy": npy(Y)}, r"b_i\.npy holds both I and Q"),
        ({"b_i.npy": npy(Y.real), "b_q.bin": Y.imag.tobytes()}, "not saved alike"),
        ({"b.npy": npy(Y.real), "c.npy": npy(Y.imag)}, r"name the files like out_i\.csv"),
        ({"b_i.csv": csv(Y.real[:, None])}, "or a file for each part"),
        (dict.fromkeys("abcd", b""), "5 files were given"),
    ],
)
def test_halves_that_do_not_go_together(tmp_path, files, cause):
    with pytest.raises(InputError, match=cause):
        captures(tmp_path, SENT | files)


TYPES = {"cs8": "i1", "cu8": "u1", "cs16": "<i2", "cu16": "<u2", "cs32": "<i4", "cf32": "<f4"}
TYPES |= {"cf64": "<f8", "cs16-be": ">i2"}


def in_turn(kind, *signals):
    """The file's contents, and the values of its channels."""
    dtype = np.dtype(TYPES[kind])
    bits = min(8 * dtype.itemsize, 20)
    values = np.array([counts(each, bits) for each in signals])
    return raw(
        values.T.ravel() + (dtype.kind == "u") * (1 + 1j) * 2 ** (bits - 1), dtype.str
    ), values


@pytest.mark.parametrize("alone", [True, False], ids=["alone", "after the input"])
@pytest.mark.parametrize(
    ("kind", "suffix"), [*((kind, "dat") for kind in TYPES), ("cs16", "cs16"), ("cf32", "cfile")]
)
def test_input_and_output_take_turns_in_one_file(tmp_path, kind, suffix, alone):
    content, values = in_turn(kind, X, Y)
    x, y = captures(tmp_path, ({} if alone else SENT) | {f"two.{suffix}": content})
    assert np.array_equal(x.samples, values[0] if alone else X)
    assert np.array_equal(y.samples, values[1])
    assert "the output is 'channel 2'" in y.notes[0]
    assert "-2ch" in " ".join(x.notes + y.notes)


def test_the_channel_that_is_no_copy_of_the_other_file_is_taken(tmp_path):
    content, values = in_turn("cs16", np.roll(Y, 40), X)
    assert np.array_equal(captures(tmp_path, SENT | {"b.cs16": content})[1].samples, values[0])
    content, values = in_turn("cs16", X, Y)
    found = captures(tmp_path, {"a.cs16": content, "b.npy": npy(Y)})[0]
    assert np.array_equal(found.samples, values[0])


def test_the_input_shows_the_channels_of_two_tones(tmp_path):
    x = np.exp(2j * np.pi * np.outer(np.arange(1024), [37, -21]) / 1024).mean(axis=1)
    content, values = in_turn("cs16", x, bench.noisy(bench.amplify(x)) / 10)
    found = captures(tmp_path, {"a.npy": npy(x), "b.cs16": content})[1]
    assert np.array_equal(found.samples, values[1])


def test_two_channels_that_both_follow_the_input_need_the_option(tmp_path):
    content, values = in_turn("cs16", np.roll(Y, 9), np.roll(Y, 40))
    files = SENT | {"b.cs16": content}
    with pytest.raises(InputError, match="'channel 1', 'channel 2'; choose with --output-signal"):
        captures(tmp_path, files)
    for k, truth in enumerate(values, 1):
        found = captures(tmp_path, files, received={"signal": str(k)})[1]
        assert np.array_equal(found.samples, truth)


def test_more_channels_are_named_by_the_format(tmp_path):
    content, values = in_turn("cs16", 0 * X, Y, 0.5 * X, 0 * X)
    with pytest.raises(InputError, match=r"--output-format .*-2ch"):
        captures(tmp_path, SENT | {"a.cs16": content})
    options = {"sample_format": "cs16-4ch", "signal": "3"}, {"signal": "2"}
    x, y = captures(tmp_path, {"a.cs16": content}, *options)
    assert np.array_equal([x.samples, y.samples], values[[2, 1]])


def symbols(count):
    """Raised-cosine QPSK at two samples a symbol, whose even and odd samples do differ."""
    pulses = np.zeros(count, complex)
    pulses[::2] = np.random.default_rng(0).choice([-1, 1], (count // 2, 2)) @ [1, 1j]
    shape = np.sin(np.pi / 2 * np.clip((0.375 - np.abs(np.fft.fftfreq(count))) * 4, 0, 1)) ** 2
    x = np.fft.ifft(np.fft.fft(pulses) * shape)
    return x / np.abs(x).max()


@pytest.mark.parametrize("suffix", ["cs16", "dat"])
@pytest.mark.parametrize(
    "x", [X, bench.noisy(X, 3, -10), symbols(4096)], ids=["x", "noisy", "qpsk"]
)
def test_one_signal_is_never_split(tmp_path, x, suffix):
    files = {f"a.{suffix}": raw(2000 * x, "<i2")}
    with pytest.raises(InputError, match=r"--input-format .*-2ch"):
        captures(tmp_path, files)
    found = captures(tmp_path, files | {f"b.{suffix}": raw(200 * bench.amplify(x), "<i2")})
    assert [len(each.samples) for each in found] == [len(x), len(x)]
    assert len(read_signals(tmp_path / f"a.{suffix}", "cs16")) == 1
