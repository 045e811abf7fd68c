"""One amplifier's captures in every kind of file, and the choices that a file may leave open."""

import json
from functools import cache

import numpy as np
import pytest

from testbed import InputError
from testbed.dsp.metrics import aclr_db
from testbed.fit.alignment.pairing import rate_ratio
from testbed.fit.fitting import fit_captures
from testbed.fit.job import run
from testbed.fit.selection import Side, select
from testbed.sim.amplifiers import gan
from tests.fit import bench
from tests.fit.bench import RATE_HZ, iq, mat, npy, put, raw, sigmf, tar, text

X = bench.multicarrier(1024)
CLEAN = bench.amplify(X)
Y = bench.noisy(CLEAN)
FASTER = bench.noisy(bench.at(CLEAN, np.arange(1300) / 1.28))
SENT, SIGMF_SENT = {"in.npy": npy(X)}, sigmf("in", raw(X))


def both(suffix, write):
    return {f"a{suffix}": write(X), f"b{suffix}": write(Y)}


@cache
def forms():
    """By name: the files, the output's scale over the input's, their rate, and a note."""
    scope = text(np.rint(200 * iq(Y)), ", ").replace(b"\n", b", \n") + b"\n"
    wrapped = b"RIFF".ljust(44) + raw(3000 * Y, "<i2")
    recording = mat(Y=Y.astype("c8")[:, None], XDelta=1 / RATE_HZ, InputCenter=2.4e9, InputZoom=1)
    packed = tar(sigmf("rx/rx", raw(Y)) | sigmf("tx/tx", raw(X)))
    tuned = sigmf("out", raw(bench.shifted(Y, -5e5)), captures=[{"frequency": 2.4005e9}])
    return {
        "Keysight tabs": (both(".txt", lambda z: bench.keysight_text(z, "\t")), 1, RATE_HZ, ""),
        "Keysight commas": (both(".csv", lambda z: bench.keysight_text(z, ", ")), 1, RATE_HZ, ""),
        "Keysight at another rate": (
            {
                "a.csv": bench.keysight_text(X, ","),
                "b.csv": bench.keysight_text(FASTER, ",", 1.28 * RATE_HZ),
            },
            1,
            1.28 * RATE_HZ,
            "",
        ),
        "Keysight MAT": (SENT | {"b.mat": recording}, 1, RATE_HZ, ""),
        "IIO Oscilloscope": (
            {"a.txt": text(np.rint(2e4 * iq(X)), "\t", "TEXT\n"), "b.csv": scope},
            0.01,
            None,
            "",
        ),
        "R&S text": (both(".csv", lambda z: bench.rs_text(z, "complex")), 1, RATE_HZ, ""),
        "R&S polar text": (both(".csv", lambda z: bench.rs_text(z, "polar")), 1, RATE_HZ, ""),
        "R&S iq-tar": (
            SENT | {"b.iq.tar": bench.iq_tar(raw(Y * 1e3, "<i2"), 1024, kind="int16", scale=1e-3)},
            1,
            RATE_HZ,
            "",
        ),
        "R&S iqw": (SENT | {"b.iqw": iq(Y).T.astype("<f4").tobytes()}, 1, None, "as cf32-planar,"),
        "R&S wv": ({"a.wv": bench.wv(X), "b.npy": npy(Y)}, 1, None, ""),
        "MATLAB column": (both(".csv", lambda z: bench.matlab_text(z[:, None])), 1, None, ""),
        "MATLAB row": (both(".csv", lambda z: bench.matlab_text(z[None])), 1, None, ""),
        "MATLAB two columns": (
            {"a.csv": bench.matlab_text(np.c_[X, Y])},
            1,
            None,
            "input comes first",
        ),
        "MAT of two variables": ({"a.mat": mat(y=Y, x=X, taps=Y[:9])}, 1, None, "by its name"),
        "MAT of one matrix": ({"a.mat": mat(data=np.c_[X, Y])}, 1, None, "input comes first"),
        "MAT of real columns": (both(".mat", lambda z: mat(IQ=iq(z))), 1, None, ""),
        "MAT 7.3": (
            {"a.mat": bench.mat73(pa_out=Y, pa_in=X, Fs=RATE_HZ)},
            1,
            RATE_HZ,
            "by its name",
        ),
        "GNU Radio cfile": (both(".cfile", raw), 1, None, ""),
        "GNU Radio fc32": (both(".fc32", raw), 1, None, ""),
        "GNU Radio bin": (both(".bin", raw), 1, None, "as cf32,"),
        "int16 dat": (SENT | {"b.dat": raw(200 * Y, "<i2")}, 200, None, "as cs16,"),
        "SigMF ci16": (
            SIGMF_SENT | sigmf("out", raw(3000 * Y, "<i2"), "ci16_le"),
            3000 / 32768,
            RATE_HZ,
            "",
        ),
        "SigMF archive": (SIGMF_SENT | {"b.sigmf": tar(sigmf("b/b", raw(Y)))}, 1, RATE_HZ, ""),
        "SigMF archive of two": ({"a.sigmf": packed}, 1, RATE_HZ, "by its name"),
        "SigMF two channels": (
            sigmf("a", raw(np.c_[X, Y].ravel()), num_channels=2),
            1,
            RATE_HZ,
            "input comes first",
        ),
        "SigMF header bytes": (
            SIGMF_SENT | sigmf("out", wrapped, "ci16_le", [{"header_bytes": 44}], dataset="b.raw"),
            3000 / 32768,
            RATE_HZ,
            "",
        ),
        "SigMF tuned off": (SIGMF_SENT | tuned, 1, RATE_HZ, ""),
    }


def sides(paths, sent=None, received=None):
    return Side("input", paths[0], **sent or {}), Side("output", paths[-1], **received or {})


@pytest.mark.parametrize("form", forms())
def test_every_form_gives_the_amplifier(tmp_path, form):
    files, scale, rate_hz, note = forms()[form]
    x, y = select(*sides(put(tmp_path, files)))
    ratio = rate_ratio(x.rate_hz, y.rate_hz)
    amplifier = fit_captures(x.samples, y.samples, "gmp", rate_ratio=ratio).amplifier
    assert amplifier.nmse_db == pytest.approx(bench.NOISE_DB, abs=2)
    assert amplifier.gain / scale == pytest.approx(10, rel=0.012)
    assert y.rate_hz == pytest.approx(rate_hz)
    assert note in y.notes[0] if note else not y.notes
    assert not amplifier.notes


@pytest.mark.parametrize(
    ("files", "guess"),
    [
        (both(".iqw", raw), "cf32"),
        (both(".iqw", lambda z: iq(z).T.astype("<f4").tobytes()), "cf32-planar"),
        (both(".bin", lambda z: raw(3000 * z, ">i2")), "cs16-be"),
        (both(".dat", lambda z: raw(z, "<f8")), "cf64"),
        (both(".npy", lambda z: npy(iq(z).ravel())), "I and Q in turn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_two_ambiguous_files_settle_each_other(tmp_path, files, guess):
    x, y = select(*sides(put(tmp_path, files)))
    assert (x.signal.guess, y.signal.guess) == (guess, guess)
    assert y.samples / np.std(y.samples) == pytest.approx(Y / np.std(Y), abs=1e-3)


def test_what_the_other_capture_cannot_settle_names_its_option(tmp_path):
    paths = put(tmp_path, SENT | {"b.bin": raw(bench.multicarrier(1024, seed=5))})
    with pytest.raises(InputError, match=r"b\.bin does not match .* --output-format"):
        select(*sides(paths))
    assert not select(*sides(paths, received={"sample_format": "complex64"}))[1].notes


def test_several_variables(tmp_path):
    other = bench.multicarrier(1024, seed=5)
    paths = put(tmp_path, SENT | {"b.npz": bench.saved(np.savez, noise=other, take=Y)})
    assert "'take'" in select(*sides(paths))[1].notes[0]

    paths = put(
        tmp_path, SENT | {"b.npz": bench.saved(np.savez, cold=Y, warm=bench.noisy(Y, 2, -20))}
    )
    with pytest.raises(InputError, match="holds 'cold', 'warm'; choose with --output-signal"):
        select(*sides(paths))
    for name in ("Cold", "1"):
        assert np.array_equal(select(*sides(paths, received={"signal": name}))[1].samples, Y)

    paths = put(tmp_path, {"c.npz": bench.saved(np.savez, a=X, b=Y, c=other)})
    with pytest.raises(InputError, match="--input-signal and --output-signal"):
        select(*sides(paths))


@pytest.mark.parametrize("single", [False, True], ids=["split_csv", "single_csv"])
def test_an_opendpd_folder(tmp_path, single):
    x = bench.multicarrier(2000)
    y = bench.noisy(x * (1 - 0.2 * np.abs(x) ** 2))
    y[1600:] *= 1.1  # the fit must not see the test split
    files = {"data.csv": text(np.c_[iq(x), iq(y)], header="I_in,Q_in,I_out,Q_out\n")}
    if not single:
        parts = {"train": np.s_[:1200], "val": np.s_[1200:1600], "test": np.s_[1600:]}
        files = {
            f"{split}_{side}.csv": text(iq(z[part]), header="I,Q\n")
            for split, part in parts.items()
            for side, z in (("input", x), ("output", y))
        }
    spec = {"input_signal_fs": 8e8, "bw_main_ch": 1.6e8, "split_ratios": {"train": 0.6, "val": 0.2}}
    put(tmp_path, files | {"spec.json": json.dumps(spec).encode()})
    summary = run(*sides([tmp_path]), "polynomial", None, None).summary()
    assert summary["splits_nmse_db"] == pytest.approx({"val": -50, "test": -20.8}, abs=1)
    assert (summary["sample_rate_hz"], summary["predistortion"]["bandwidth_hz"]) == (8e8, 1.6e8)


def test_an_input_with_no_band_for_regrowth_is_modelled_at_the_outputs_rate(tmp_path):
    paths = put(tmp_path, {"a.npy": npy(X[::4]), "b.npy": npy(Y)})
    result = run(*sides(paths, {"rate_hz": 1e6}, {"rate_hz": 4e6}), "gmp", None, None)
    assert result.rate_hz == 4e6
    assert result.fit.amplifier.nmse_db < -46
    assert result.predistortion.predistorted.aclr_db > 55


def test_a_prediction_beyond_the_fitted_drive_is_marked(tmp_path):
    clipped = np.clip(iq(Y), -4.5, 4.5) @ [1, 1j]
    notes = run(*sides(put(tmp_path, SENT | {"b.npy": npy(clipped)})), "cubic", None, None).notes
    assert "above any that could be fitted" in notes[-1]


def low_pass(z, corner):
    return np.fft.ifft(np.fft.fft(z) / (1 + 1j * np.fft.fftfreq(len(z)) / corner))


@pytest.mark.parametrize(
    ("truth", "noise_db", "model"),
    [
        (bench.amplify, -50, "gmp"),
        (bench.amplify, -35, "gmp"),
        (bench.amplify, -75, "gmp"),
        (bench.amplify, -50, "polynomial"),
        (lambda x: bench.amplify(low_pass(x, 0.3)), -60, "gmp"),
        (lambda x: gan(0.7 * x, "memory"), -60, "gmp"),
    ],
    ids=["usual", "noisy", "clean", "no memory in the model", "input filter", "GaN"],
)
def test_the_true_aclr_after_predistortion_is_no_worse_than_its_bound(
    tmp_path, truth, noise_db, model
):
    x = bench.multicarrier(4096)
    files = {"a.npy": npy(x), "b.npy": npy(bench.noisy(truth(x), 2, noise_db))}
    result = run(*sides(put(tmp_path, files)), model, None, None)
    stated, true_db = (
        result.summary()["predistortion"],
        aclr_db(truth(result.predistortion.waveform)),
    )
    assert true_db - 15 < stated["least_aclr_db"] < true_db < stated["predistorted"]["aclr_db"]


@pytest.mark.parametrize("count", [128, 1000])
@pytest.mark.parametrize("stale", ["zeros", "another signal", "an earlier period", "added"])
def test_stale_first_samples_do_not_reach_the_model(stale, count):
    x, other = bench.multicarrier(4096), bench.amplify(bench.multicarrier(4096, seed=5))
    y = bench.noisy(bench.amplify(x))
    first = {"zeros": 0 * y, "an earlier period": np.roll(y, 700)}.get(stale, other)[:count]
    fit = fit_captures(x, np.r_[first, y[0 if stale == "added" else count :]], "gmp")
    assert bench.gain_db(fit.amplifier) == pytest.approx(bench.GAIN_DB, abs=0.1)
    assert fit.amplifier.nmse_db < -49
    if stale == "added":
        assert fit.delay_samples == pytest.approx(count, abs=0.1)
    else:
        assert "left out" in fit.amplifier.notes[0]


def test_a_long_echo_is_left_to_the_receiver(tmp_path):
    x = bench.multicarrier(2048)
    y = bench.amplify(x)
    files = {"a.npy": npy(x), "b.npy": npy(bench.noisy(y + 0.2 * np.roll(y, 15)))}
    sent = run(*sides(put(tmp_path, files)), "gmp", None, None).predistortion.waveform
    assert aclr_db(bench.amplify(sent)) > aclr_db(y) + 12
