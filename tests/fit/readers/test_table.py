"""Delimited text, as people, spreadsheets and instruments save it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.base.errors import InputError
from testbed.fit.readers import table as reader
from testbed.fit.readers.captures import read_signals
from testbed.fit.readers.columns import role_of
from testbed.fit.readers.source import Source

SAMPLES = np.array([0.5 - 0.25j, -1.125 + 2j, 0.75 + 0.0625j, -0.5 - 3j] * 6)


def table(row, header="", comma=False):
    """SAMPLES as text; `row` may use the fields n, t, i and q."""
    body = "\n".join(row.format(n=n, t=n * 1e-6, i=z.real, q=z.imag) for n, z in enumerate(SAMPLES))
    return header + (body.replace(".", ",") if comma else body) + "\n"


def signals(text):
    return reader.read_table(Source("x.csv", "x.csv", memoryview(text.encode()), lambda name: None))


def parse(text):
    return signals(text)[0].load(10**6)


FORMS = {
    "header": table("{i},{q}", "I,Q\n"),
    "no header": table("{i}, {q}"),
    "Q first": table("{q},{i}", "Imag (V),Real (V)\n"),
    "Q first, long names": table("{q}\t{i}", "Quadrature\tIn-phase\n"),
    "Q first, joined names": table("{q},{i}", "QDATA,IDATA\n"),
    "Q first, as a comment": table("{q:.18e} {i:.18e}", "# Q I\n"),
    "Q first, above units": table("{q},{i}", "Q,I\nV,V\n"),
    "Q first, units in brackets": table("{q}  {i}", "Q (V)  I (V)\n"),
    "Q first, as i beside r": table("{q},{i}", "i,r\n"),
    "an index that begins with i": table("{n},{i},{q}", "ix,I,Q\n"),
    "other names": table("{i},{q}", "ch1,ch2\n"),
    "title": table("{i},{q}", "PA 3, 25 °C\nRate,2e8\n\nI,Q\n"),
    "settings and no header": table("{i},{q}", "XDelta,5e-9\nPoints,24\n"),
    "named index": table("{n},{i},{q}", "i,re,im\n"),
    "unnamed index": table("{n},{i},{q}"),
    "unnamed time": table("{t:.5f},{i},{q}"),
    "time of day": table("12:00:{n:02},{i},{q}"),
    "other columns": table("{q},7,{i},ok", "Q,Temperature,I,Status\n"),
    "a supply current": table("{i},{q},7", "I,Q,I_dc\n"),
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
    [signal] = signals(FORMS[form])
    assert np.array_equal(signal.load(100), SAMPLES)
    [saved] = signal.save(SAMPLES * 0.5j, signal.sample_rate_hz).values()
    assert np.array_equal(parse(saved.decode()), SAMPLES * 0.5j)
    assert saved.count(b"\n") == FORMS[form].strip("\n").count("\n") + 1 + FORMS[form].startswith(
        "\n"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files(tmp_path, encoding):
    path = tmp_path / "X.CSV"
    path.write_text(FORMS["title"], encoding, newline="\r\n")
    assert np.array_equal(read_signals(path)[0].load(100), SAMPLES)


@pytest.mark.parametrize(
    "text",
    [table("{i},{q},{q},{i}", "I_in,Q_in,I_out,Q_out\n"), table("{i}{q:+}j,{q}{i:+}j", "x,y\n")],
)
def test_one_file_may_hold_both_signals(text):
    sides = {role_of(each.name): each.load(100) for each in signals(text)}
    assert np.array_equal(sides["input"], SAMPLES)
    assert np.array_equal(sides["output"], SAMPLES.imag + 1j * SAMPLES.real)


@pytest.mark.parametrize(
    "header",
    [
        "X_real,X_img,Y_real,Y_img",
        "X_real,X_imag,Y_real,Y_img",
        "xreal,ximag,yreal,yimag",
        "XRE,XIM,YRE,YIM",
        "Xr,Xi,Yr,Yi",
        "in_r,in_i,out_r,out_i",
        "rein,imin,reout,imout",
        "Ix,Qx,Iy,Qy",
        "refi,refq,fbi,fbq",
        "Re(x),Img(x),Re(y),Img(y)",
        "Input in-phase,Input quadrature phase,Output in-phase,Output quadrature phase",
        "Realteil x,Imaginärteil x,Realteil y,Imaginärteil y",
    ],
)
def test_any_usual_spelling_of_the_columns_in_any_order(header):
    names = ",".join(header.split(",")[k] for k in (3, 1, 0, 2))
    found = signals(table("{i},{q},{i},{q}", f"{names}\n"))
    sides = {role_of(each.name): each.load(100) for each in found}
    assert np.array_equal(sides["input"], SAMPLES)
    assert np.array_equal(sides["output"], SAMPLES.imag + 1j * SAMPLES.real)


def test_keysight_channels_stand_one_below_another():
    text = (
        "XDelta\t1e-6\nInputCenter\t2e9\n" + table("{i}\t{q}", "Y1\n") + table("{q}\t{i}", "Y2\n")
    )
    first, second = signals(text)
    assert (second.name, second.sample_rate_hz, second.centre_hz) == ("Y2", 1e6, 2e9)
    assert np.array_equal(first.load(100), SAMPLES)
    assert np.array_equal(second.load(100), 1j * SAMPLES.conj())


@pytest.mark.parametrize(
    ("line", "rate_hz"),
    [
        ("# Sample rate: 4 MHz", 4e6),
        ("SampleRate=4e6", 4e6),
        ('"XDelta","2.5e-7"', 4e6),
        ("xdelta 0,00000025", 4e6),
        ("Sampling rate [Hz];4000000;;", 4e6),
        ("XDelta,2.5e-7,checked", 4e6),
        ("Sample rate;4;MHz", 4e6),
        ("fs,122.88", None),
    ],
)
def test_a_header_gives_the_rate(line, rate_hz):
    assert signals(table("{i},{q}", f"{line}\n"))[0].sample_rate_hz == rate_hz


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
    "has the column I_out but no Q_out": table("{i},{q},{q}", "I_in,Q_in,I_out\n"),
    "has the column Q_in but no I_in": table("{i},{q},{q}", "Q_in,I_out,Q_out\n"),
    "has the column I_in but no Q_in": table("{i},{q}", "I_in,Q_out\n"),
    "line 1 has XDelta after its value": table("{q},{i}", "1e-6,XDelta\n,Y\n"),
    "holds a spectrum": table("{i},{q}", "XDelta,100\nXDomain,1\nY\n"),
    "2 names for 4 cells.*semicolons": table("{i},{q}", "I,Q\n", comma=True),
    "line 2: '1,049' may be thousands": "512;-30\n1,049;7\n",
    "line 3001: '1.049' may be thousands": "512;-30\n" * 3000 + "1.049;7\n",
    "line 2: '0,25' has a comma": "0.5;1\n0,25;2\n",
    "one sample on each line": "0.5," * 2000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_ambiguous_csv_stops_with_the_line_and_the_value(message):
    with pytest.raises(InputError, match=f"^x.csv .*{message}"):
        parse(REFUSED[message])


def test_the_limit_of_size(monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        parse(GOOD)
