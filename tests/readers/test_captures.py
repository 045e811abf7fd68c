import json
import pickle

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from testbed.base.errors import InputError
from testbed.readers import captures
from testbed.readers.captures import read_capture
from testbed.readers.table import parse_csv

SAMPLES = np.array([0.5 - 0.25j, -1.125 + 2j, 0.75 + 0.0625j, -0.5 - 3j] * 6)


def table(row, header="", comma=False):
    """SAMPLES as text; `row` may use the fields n, t, i and q."""
    body = "\n".join(row.format(n=n, t=n * 1e-6, i=z.real, q=z.imag) for n, z in enumerate(SAMPLES))
    return header + (body.replace(".", ",") if comma else body) + "\n"


def parse(text, role="input"):
    return parse_csv(text, "x.csv", role, 10**6)


FORMS = {
    "header": table("{i},{q}", "I,Q\n"),
    "no header": table("{i}, {q}"),
    "Q first": table("{q},{i}", "Imag (V),Real (V)\n"),
    "Q first, long names": table("{q}\t{i}", "Quadrature\tIn-phase\n"),
    "Q first, joined names": table("{q},{i}", "QDATA,IDATA\n"),
    "Q first, as a comment": table("{q:.18e} {i:.18e}", "# Q I\n"),
    "Q first, above units": table("{q},{i}", "Q,I\nV,V\n"),
    "Q first, units in brackets": table("{q}  {i}", "Q (V)  I (V)\n"),
    "other names": table("{i},{q}", "ch1,ch2\n"),
    "title": table("{i},{q}", "PA 3, 25 °C\nRate,2e8\n\nI,Q\n"),
    "settings and no header": table("{i},{q}", "XDelta,5e-9\nPoints,24\n"),
    "named index": table("{n},{i},{q}", "i,re,im\n"),
    "unnamed index": table("{n},{i},{q}"),
    "unnamed time": table("{t:.5f},{i},{q}"),
    "time of day": table("12:00:{n:02},{i},{q}"),
    "other columns": table("{q},7,{i},ok", "Q,Temperature,I,Status\n"),
    "pandas": table("{n},{i},{q}", ",0,1\n"),
    "pandas without index": table("{i},{q}", "0,1\n"),
    "semicolons": table("{i};{q}", "sep=;\nI;Q\n", comma=True),
    "semicolons and no header": table("{i};{q};", comma=True),
    "tabs and decimal commas": table("{t:e}\t{i}\t{q}", comma=True),
    "spaces and decimal commas": table("{i} {q}", comma=True),
    "quoted decimal commas": table('"{i}","{q}"', '"I","Q"\n', comma=True),
    "blank rows": table("{i},{q}\n\n,", "\nI,Q\n"),
    "footer": table("{i},{q}") + "End of data\n",
    "typographic minus": table("{i},{q}").replace("-", "−"),
    "a+bj": table("{i}{q:+}j", "iq\n"),
    "a+bi with spaces": table("{i} + {q}i").replace("+ -", "- "),
    "a+-bi": table("{i}+{q}i"),
    "numpy complex": table(" ({i:e}{q:+e}j)"),
    "index and complex": table("{n},({i}{q:+}j)", ",0\n"),
    "complex with decimal commas": table("{i}{q:+}i", comma=True),
    "row vector": table("{i}{q:+}i").strip().replace("\n", ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_csv_as_people_save_it(form):
    assert np.array_equal(parse(FORMS[form]), SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files(tmp_path, encoding):
    path = tmp_path / "X.CSV"
    path.write_text(FORMS["title"], encoding, newline="\r\n")
    assert np.array_equal(read_capture(path, "input", 100).samples, SAMPLES)


@pytest.mark.parametrize(
    "text",
    [table("{i},{q},{q},{i}", "I_in,Q_in,I_out,Q_out\n"), table("{i}{q:+}j,{q}{i:+}j", "x,y\n")],
)
def test_one_file_may_hold_both_signals(text):
    assert np.array_equal(parse(text, "input"), SAMPLES)
    assert np.array_equal(parse(text, "output"), SAMPLES.imag + 1j * SAMPLES.real)


@given(
    st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=1, max_size=40),
    st.sampled_from([",", ";", "\t", " ", "|"]),
)
def test_any_numbers_come_back_exactly(samples, delimiter):
    rows = [f"{z.imag:.17e}{delimiter}{z.real:.17e}" for z in samples]
    assert parse("\n".join([f"Q{delimiter}I", *rows])).tolist() == samples


@given(st.text('0123456789.,;\t\n -+ejIQ"#()', max_size=60))
def test_any_text_gives_samples_or_one_line(text):
    try:
        outcome = np.isfinite(parse(text)).all()
    except InputError as error:
        outcome = str(error).startswith(("x.csv line", "x.csv holds")) and "\n" not in str(error)
    assert outcome


GOOD = table("{i},{q}")
REFUSED = {
    "holds no samples": "I,Q\n",
    "line 25: 'NaN' is not a finite number": GOOD + "NaN,1\n" + GOOD,
    "line 2: '#VALUE!'": "I,Q\n#VALUE!,1\n" + GOOD,
    "line 1: 'n/a'": "n/a,1\n" + GOOD,
    "line 1: ''": ",0.5\n" + GOOD,
    r"line 25: '\(0.5\)'": GOOD + "(0.5),1\n",
    "line 25: '0.5' has 1 of 2 cells": GOOD + "0.5\n",
    "line 25: '1,2,3' has 3 of 2 cells": GOOD + "1,2,3\n",
    "line 25: 'I,Q' is not a sample": GOOD + "I,Q\n" + GOOD,
    r"line 25: '1\+2j' should be a real": GOOD + "1+2j,3\n",
    "line 1, '0.5', holds only real": table("{i}"),
    "line 1, '0,0.5', holds only real": table("{n},{i}"),
    "line 1, 'Mag,Phase', does not hold I and Q": table("{i},{q}", "Mag,Phase\n"),
    "line 1, 'Q,b', does not say which": table("{i},{q}", "Q,b\n"),
    "does not say which columns are I and Q; add a header": table("{i},{q},{q}"),
    "holds several signals": table("{i},{q},{q},{i}", "I1,Q1,I2,Q2\n"),
    "2 names for 4 cells.*semicolons": table("{i},{q}", "I,Q\n", comma=True),
    "line 2: '1,049' may be thousands": "512;-30\n1,049;7\n",
    "line 3001: '1.049' may be thousands": "512;-30\n" * 3000 + "1.049;7\n",
    "line 2: '0,25' has a comma": "0.5;1\n0,25;2\n",
    "one sample on each line": "0.5," * 2000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_csv_stops_with_the_line_and_the_value(message):
    with pytest.raises(InputError, match=f"^x.csv .*{message}"):
        parse(REFUSED[message])


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "x.csv"
    path.write_text(GOOD)
    first = read_capture(path, "input", 23)
    assert first.truncated
    assert np.array_equal(first.samples, SAMPLES[:23])
    assert not read_capture(path, "input", 24).truncated
    monkeypatch.setattr(captures, "MAX_CSV_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_capture(path, "input", 24)


PAIRS = np.c_[SAMPLES.real, SAMPLES.imag]


@pytest.mark.parametrize("stored", [SAMPLES.astype(">c8"), SAMPLES[None], PAIRS, PAIRS.T.copy()])
def test_npy(tmp_path, stored):
    np.save(tmp_path / "x.npy", stored)
    capture = read_capture(tmp_path / "x.npy", "input", 20)
    assert np.array_equal(capture.samples, SAMPLES[:20])
    assert capture.truncated


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_npy_is_never_unpickled(tmp_path):
    path, trap = tmp_path / "x.npy", MakesAFile(tmp_path / "unpickled")
    for save in (lambda: np.save(path, [trap]), lambda: path.write_bytes(pickle.dumps(trap))):
        save()
        with pytest.raises(InputError, match="plain numbers"):
            read_capture(path, "input", 100)
    assert not trap.path.exists()


def test_bad_npy(tmp_path):
    path = tmp_path / "x.npy"
    with pytest.raises(InputError, match="No such file"):
        read_capture(path, "input", 100)
    np.save(path, SAMPLES.real)
    with pytest.raises(InputError, match=r"float64 of shape \(24,\)"):
        read_capture(path, "input", 100)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="not a whole NPY"):
        read_capture(path, "input", 100)


def recording(folder, **fields):
    (PAIRS * 1024).astype("<i2").tofile(folder / "x.sigmf-data")
    known = {"datatype": "ci16_le", "version": "1.0.0", "sample_rate": 2e8} | fields
    document = {
        "global": {f"core:{key}": value for key, value in known.items()},
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    (folder / "x.sigmf-meta").write_text(json.dumps(document))
    return folder / "x.sigmf-meta"


@pytest.mark.parametrize("name", ["x.sigmf-meta", "x.sigmf-data", "x", "packed.sigmf"])
def test_sigmf(tmp_path, name):
    sigmf.sigmffile.fromfile(str(recording(tmp_path))).archive(str(tmp_path / "packed.sigmf"))
    capture = read_capture(tmp_path / name, "input", 100)
    assert np.array_equal(capture.samples, SAMPLES * 1024 / 32768)
    assert capture.sample_rate_hz == 2e8


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"datatype": "ri16_le"}, "ri16_le, not one complex channel"),
        ({"num_channels": 2}, "2 channel"),
        ({"sha512": "0" * 128}, "hash"),
        ({"sample_rate": -1}, "sample_rate is -1"),
    ],
)
def test_bad_sigmf(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        read_capture(recording(tmp_path, **fields), "input", 100)


@pytest.mark.parametrize(("lost", "given"), [("data", "meta"), ("meta", "data")])
def test_half_a_sigmf_recording(tmp_path, lost, given):
    recording(tmp_path).with_suffix(f".sigmf-{lost}").unlink()
    with pytest.raises(InputError, match=f"sigmf-{lost}"):
        read_capture(tmp_path / f"x.sigmf-{given}", "input", 100)
