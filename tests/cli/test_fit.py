import errno
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from testbed.base import files
from testbed.cli.app import run
from testbed.config import load_config
from testbed.dsp.metrics import aclr_db
from testbed.fit import selection
from testbed.fit.amplifier import Amplifier
from testbed.fit.fitting import fit_captures
from testbed.report.amplifier import amplifier_figures
from testbed.sim.amplifiers import GAN_BETA, cubic, draw_amplifiers, gan
from tests.fit.bench import apply_tables

_RNG = np.random.default_rng(0)
_WHITE, NOISE = _RNG.normal(size=(2, 4096, 2)) @ [1, 1j] / np.sqrt(2)
X = np.fft.ifft(_WHITE * (np.abs(np.fft.fftfreq(4096)) < 0.1))
X *= 1 / np.abs(X).max()
Y = 100j * np.roll(gan(X) + 0.01 * np.std(gan(X)) * NOISE, 200)
QUICK = ["fit", "x.csv", "y.npy", "--model", "polynomial"]


@pytest.fixture(autouse=True)
def _captures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("x.csv", np.c_[X.real, X.imag], delimiter=",", header="I,Q", comments="")
    np.save("y.npy", Y)


def test_from_captures_to_a_simulated_amplifier(capsys):
    assert run(["fit", "x.csv", "y.npy", "--sample-rate", "200 MHz", "--out", "pa", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    gain = gan(np.array([1e-6]))[0] / 1e-6
    assert summary["delay_samples"] == pytest.approx(200, abs=0.01)
    assert summary["gain_db"] == pytest.approx(40 + 20 * np.log10(abs(gain)), abs=0.05)
    assert summary["phase_deg"] == pytest.approx(90 + np.angle(gain, deg=True), abs=0.3)
    assert summary["nmse_db"] == pytest.approx(-40, abs=1)
    assert (summary["memory"], summary["sample_rate_hz"], summary["notes"]) == (False, 2e8, [])
    assert sorted(summary["files"]) == sorted(map(str, Path("pa").iterdir()))
    for name in ("am_am", "am_pm", "spectrum", "predistortion"):
        assert imread(f"pa/{name}.png").std() > 0.05

    board = '[[board]]\nkind = "sim"\n'
    Path("pa/array.toml").write_text(f'[sim]\namplifier_file = "model.json"\n{board * 2}')
    sim = load_config(Path("pa/array.toml")).sim
    fitted, truth = (
        draw_amplifiers(each, 1, np.random.default_rng(0))[0](0.8 * X)
        for each in (sim, sim.model_copy(update={"amplifier_file": None}))
    )
    assert np.abs(fitted * gain - truth).max() < 0.005


def test_text_output_with_awkward_names_and_a_long_capture(capsys, monkeypatch):
    monkeypatch.setattr(selection, "MAX_SAMPLES", 4000)
    name = r"<b>[red] $\frac^$ 波.npy"
    Path("y.npy").rename(name)
    assert run(["fit", "x.csv", name, "--model", "Polynomial", "--sample-rate", "2e8"]) == 0
    printed = capsys.readouterr().out
    assert "output 200.000 samples late (1000 ns), taken out; 3800 samples" in printed
    assert float(re.search(r"NMSE +(\S+) dB", printed)[1]) == pytest.approx(-40, abs=1)
    assert f"only the first 4000 samples of {name}" in printed
    page = Path("testbed-fit/report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    saved = Amplifier.from_json(Path("testbed-fit/model.json").read_text())
    assert np.abs(saved(X / 2) - 100j * gan(X / 2)).max() < 0.2


def test_what_the_instruments_added_is_reported(capsys):
    turned = Y * np.exp(2j * np.pi * 5e-3 * np.arange(len(Y)))
    np.save("y.npy", turned + 0.1 * turned.conj() + 0.1 * np.std(Y))
    assert run([*QUICK, "--sample-rate", "4 MHz"]) == 0
    printed = capsys.readouterr().out
    for row in (
        "Carrier offset +20 kHz",
        "image +-20.0 dBc",
        "DC +-20.0 dBc",
        r"to expect +about \d\d dB",
    ):
        assert re.search(row, printed)


def test_the_predistorted_waveform_linearises_the_true_amplifier(capsys):
    def truth(u):
        return 7 * gan(u / 2000, "memory")

    def evm_percent(y):
        inside = np.abs(frequencies := np.fft.fftfreq(4096)) < 0.1
        wanted, got = (z / np.linalg.norm(z) for z in np.fft.fft([X, y])[:, inside])
        delays = np.exp(2j * np.pi * np.outer(np.arange(-1, 1, 0.002), frequencies[inside]))
        return 100 * np.sqrt(np.abs(delays @ (got * wanted.conj())).max() ** -2 - 1)

    x = np.round(1400 * X)
    np.c_[x.real, x.imag].astype("<i2").tofile("x.cs16")
    np.save("y.npy", truth(x) + 1e-3 * np.std(truth(x)) * NOISE)
    assert run(["fit", "x.cs16", "y.npy", "--json"]) == 0
    predicted = json.loads(capsys.readouterr().out)["predistortion"]
    sent = np.fromfile("testbed-fit/predistorted.cs16", "<i2").reshape(-1, 2) @ [1, 1j]
    assert predicted["predicted"] is True
    assert predicted["as_captured"]["aclr_db"] == pytest.approx(aclr_db(truth(x)), abs=1)
    assert min(aclr_db(truth(sent)), predicted["predistorted"]["aclr_db"]) > aclr_db(truth(x)) + 18
    assert evm_percent(truth(sent)) < 0.1 * evm_percent(truth(x))
    assert predicted["as_captured"]["evm_percent"] == pytest.approx(evm_percent(truth(x)), rel=0.1)
    change_db = 20 * np.log10(np.std(truth(sent)) / np.std(truth(x)))
    assert predicted["predistorted"]["power_db"] == pytest.approx(change_db, abs=0.05)
    assert np.abs(sent).max() <= np.abs(x).max() + 1
    tables = json.loads(Path("testbed-fit/predistorter.json").read_text())
    assert np.abs(apply_tables(tables, x) - sent)[64:-64].max() < 1


def test_i_and_q_in_four_files_of_unsigned_words(capsys):
    for name, part in zip("abcd", (X.real, X.imag, Y.real / 100, Y.imag / 100), strict=True):
        np.savetxt(f"{name}.csv", np.rint(2000 * part) % 4096, "%d")
    assert run(["fit", "a.csv", "b.csv", "c.csv", "d.csv", "--model", "polynomial", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["gain_db"] == pytest.approx(
        20 * np.log10(abs(gan(X / 1e6)[0] / X[0]) * 1e6), abs=0.1
    )
    assert summary["nmse_db"] == pytest.approx(-40, abs=1)
    assert "I was taken to come first" in summary["notes"][0]
    assert "12-bit two's complement" in summary["notes"][1]
    assert np.loadtxt("testbed-fit/predistorted_q.csv").min() == 0


def test_a_capture_in_the_output_folder_is_never_replaced(capsys):
    Path("x.csv").rename("predistorted.csv")
    before = Path("predistorted.csv").read_bytes()
    assert run(["fit", "predistorted.csv", "y.npy", "--model", "cubic", "--out", "."]) == 2
    assert "would be replaced" in capsys.readouterr().err
    assert Path("predistorted.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["x.csv", "gone.csv"], "cannot read gone.csv"),
        (["x.csv", "y.xlsx"], "MATLAB .mat, NumPy"),
        (["x.csv"], "give the other file too"),
        (["."], "not OpenDPD's"),
        (["x.csv", "y.npy", "--output-format", "cf12"], "unknown sample format 'cf12'"),
        (["x.csv", "y.npy", "--input-signal", "z"], "x.csv has no 'z'"),
        (["x.csv", "y.npy", "--bandwidth", "1 MHz"], "needs the sample rate"),
        (["x.csv", "y.sigmf-meta", "--input-rate", "1 GHz"], "more than 16 times"),
        (["x.csv", "x.csv"], "only one signal"),
        (["x.csv", "zeros.npy"], "zeros.npy is all zeros"),
        (["x.csv", "y.npy", "--model", "gpm"], "unknown model 'gpm'"),
        (["x.csv", "y.npy", "--sample-rate", "fast"], "--sample-rate: cannot read 'fast'"),
        (["x.csv", "y.npy", "--sample-rate", "0"], "out of range"),
        (["x.csv", "y.sigmf-meta", "--sample-rate", "2 MHz"], "sample rates differ: 2 MHz"),
        (["x.csv", "y.npy", "--out", "x.csv/fit"], "not a folder"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(capsys, arguments, cause):
    np.save("zeros.npy", 0 * Y)
    Path("y.xlsx").write_bytes(bytes(range(256)))
    Y.astype("<c8").tofile("y.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:version": "1.0.0"}
    Path("y.sigmf-meta").write_text(json.dumps({"global": fields, "captures": []}))
    assert run(["fit", *arguments]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("testbed-fit").exists()


def test_a_full_disk_names_the_file_and_keeps_the_earlier_fit(monkeypatch, capsys):
    earlier = Path("testbed-fit/model.json")
    earlier.parent.mkdir()
    earlier.write_text("earlier")
    write = files._write_synced

    def fills_up(path, content):
        if path.name == "spectrum.png":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(files, "_write_synced", fills_up)
    assert run(QUICK) == 1
    assert "cannot write testbed-fit/spectrum.png: No space" in capsys.readouterr().err
    assert list(earlier.parent.iterdir()) == [earlier]
    assert earlier.read_text() == "earlier"


def test_the_plots_show_the_true_curves():
    figures = amplifier_figures(fit_captures(X, 2j * np.roll(cubic(X), 50), "cubic"), "", 2e8)
    for line in figures["am_am"].axes[0].lines[:2]:
        r, magnitude = line.get_data()
        assert magnitude == pytest.approx(2 * r * np.abs(1 + GAN_BETA * r**2))
    for line in figures["am_pm"].axes[0].lines:
        r, degrees = line.get_data()
        assert degrees == pytest.approx(np.angle(1 + GAN_BETA * r**2, deg=True), abs=1e-5)
    megahertz, level_db = figures["spectrum"].axes[0].lines[1].get_data()
    assert np.abs(megahertz[level_db > -12]).max() == pytest.approx(20, abs=1)
