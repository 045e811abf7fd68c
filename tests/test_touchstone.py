"""Touchstone files are written here from known matrices, and must give those back."""

import pickle
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st

from testbed import touchstone
from testbed.base.errors import InputError
from testbed.touchstone import Scattering

DIPOLES = Path(__file__).parents[1] / "hw_configs/dipoles_4x4.s16p"
FREQUENCIES_HZ = np.array([2.3e9, 2.4e9, 2.5e9])


def matrices(ports, seed=0):
    rng = np.random.default_rng(seed)
    shape = 3, ports, ports
    s = rng.uniform(0.01, 0.1, shape) * np.exp(2j * np.pi * rng.random(shape))
    return s + s.transpose(0, 2, 1)


def data(s, form="ri", unit=1e9, keep=lambda i, j: True, frequencies_hz=FREQUENCIES_HZ):
    """One row of a matrix to a line."""
    degrees = np.degrees(np.angle(s))
    first, second = {
        "ri": (s.real, s.imag),
        "ma": (np.abs(s), degrees),
        "db": (20 * np.log10(np.abs(s) + 1e-99), degrees),
    }[form]
    ports, lines = range(s.shape[1]), []
    for f, hertz in enumerate(frequencies_hz[: len(s)]):
        for i in ports:
            pairs = [f"{first[f, i, j]:.12g} {second[f, i, j]:.12g}" for j in ports if keep(i, j)]
            lines.append(f"{hertz / unit if i == 0 else ''} {' '.join(pairs)}\n")
    return "".join(lines)


def version_2(ports, body, layout="Full", parameter="S"):
    return (
        f"[Version] 2.0\n# GHz {parameter} RI R 50\n[Number of Ports] {ports}\n"
        f"[Number of Frequencies] 3\n[Reference]\n{'50 ' * ports}\n[Matrix Format] {layout}\n"
        "[Begin Information]\nmade for a test\n[End Information]\n"
        f"[Network Data]\n{body}[End]\n"
    )


S = matrices(3)
GOOD = "! three ports\n# GHz S RI R 50\n" + data(S)


@pytest.fixture
def read(tmp_path):
    def read(content, name="array.s3p", antennas=3, carrier_hz=2.4e9):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Scattering(tmp_path / name, antennas, carrier_hz)

    return read


@given(
    ports=st.integers(2, 6),
    form=st.sampled_from(["ri", "ma", "db"]),
    unit=st.sampled_from([("Hz", 1), ("kHz", 1e3), ("MHZ", 1e6), ("ghz", 1e9)]),
    order=st.permutations(range(4)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
)
def test_every_spelling_gives_the_matrix(
    tmp_path_factory, ports, form, unit, order, encoding, line_end
):
    s, options = matrices(ports), [unit[0], "S", form.upper(), "R 50"]
    text = f"! at 25 °C\n# {' '.join(options[k] for k in order)}\n{data(s, form, unit[1])}"
    path = tmp_path_factory.getbasetemp() / f"ARRAY.S{ports}P"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    np.testing.assert_allclose(Scattering(path, ports, 2.4e9).at(2.4e9), s[1], atol=1e-10)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (GOOD, "array.s3p.txt"),
        (GOOD, "renamed.txt"),
        ("#\n" + data(S, "ma"), "defaults.s3p"),
        ("# RI\n" + data(S), "defaults.s3p"),
        ("! Port[9] = unused\n! Gamma 1 2 3\n" + GOOD, "comments.s3p"),
        ("# GHz S RI R 50\n" + data(S[::-1], frequencies_hz=FREQUENCIES_HZ[::-1]), "down.s3p"),
        (GOOD + data(S), "twice.s3p"),
        ("! Port Impedance 75\n" + GOOD + "! Port impedance is 50 ohms\n", "remarks.s3p"),
        ("# RI\n" + re.sub(r"(?m)^(\S+) ", r"\1\n", data(S)), "frequency alone.s3p"),
        (version_2(3, data(S).replace(" ", "\n")), "one number a line.ts"),
        (GOOD.replace("-", "−"), "typeset.s3p"),
    ],
)
def test_unusual_but_clear_files(read, content, name):
    np.testing.assert_allclose(read(content, name).at(2.5e9), S[2], atol=1e-10)


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize(
    ("layout", "keep"),
    [("Full", lambda i, j: True), ("Lower", lambda i, j: j <= i), ("Upper", lambda i, j: j >= i)],
)
def test_version_2(read, ports, layout, keep):
    s = matrices(ports, seed=len(layout) + ord(layout[0]))
    found = read(version_2(ports, data(s, keep=keep), layout), "array.ts", ports)
    np.testing.assert_allclose(found.at(2.3e9), s[0], atol=1e-10)


def test_impedances_are_normalised_in_version_1_only(read):
    z = (np.eye(3) + S) @ np.linalg.inv(np.eye(3) - S)
    for text in "# GHz Z RI R 50\n" + data(z), version_2(3, data(50 * z), parameter="Z"):
        np.testing.assert_allclose(read(text).at(2.4e9), S[1], atol=1e-9)


def impedances(s):
    one = np.eye(s.shape[-1])
    return 50 * (one + s) @ np.linalg.inv(one - s)


def referred_to(ohms, s):
    """The same network's S-parameters for other real reference impedances."""
    z, one = impedances(s) / np.sqrt(np.outer(ohms, ohms)), np.eye(len(ohms))
    return (z - one) @ np.linalg.inv(z + one)


def test_admittances_are_normalised_in_version_1_only(read):
    y = np.linalg.inv(impedances(S))
    for text in "# GHz Y RI R 75\n" + data(75 * y), version_2(3, data(y), parameter="Y"):
        np.testing.assert_allclose(read(text).at(2.4e9), S[1], atol=1e-9)


def with_comments(body, comment):
    lines = body.splitlines(keepends=True)
    return "".join("".join(lines[k : k + 3]) + comment for k in range(0, len(lines), 3))


OHMS = [200, 30, 75]
OWN = data(referred_to(OHMS, S))
OTHER_REFERENCES = {
    "option line": "# GHz S RI R 75\n" + data(referred_to([75] * 3, S)),
    "keyword": version_2(3, OWN).replace("50 50 50", "200 30\n75"),
    "HFSS": "!Data is not renormalized\n# GHZ S RI\n"
    + with_comments(OWN, "! Gamma ! 0 1 0 1 0 1\n! Port Impedance200 0 30 0\n!  75 0\n\n"),
    "HFSS, as a matrix": "# GHZ S RI\n"
    + with_comments(OWN, "! Port Impedance 200 0 0 0 0 0\n! 0 0 30 0 0 0\n! 0 0 0 0 75 0\n"),
}


@pytest.mark.parametrize("form", OTHER_REFERENCES)
def test_other_reference_impedances_are_brought_to_50_ohms(read, form):
    np.testing.assert_allclose(read(OTHER_REFERENCES[form]).at(2.4e9), S[1], atol=1e-9)


def test_the_noise_rows_of_a_two_port_are_skipped(read):
    s, noise = matrices(2), "2.3 1.2 0.3 45 0.4\n2.5 1.3 0.3 50 0.4\n"
    rows = "".join(
        data(s[k : k + 1], frequencies_hz=[f]).replace("\n", " ") + "\n"
        for k, f in enumerate(FREQUENCIES_HZ)
    )
    for text in (
        f"# GHz S RI R 50\n{rows}! noise\n{noise}",
        f"# GHz S RI R 50\n{''.join(rows.splitlines(True)[::-1])}{noise}",
        version_2(2, f"{rows}[Noise Data]\n{noise}"),
    ):
        found = read(text, "pair.s2p", 2)
        np.testing.assert_allclose([found.at(hertz) for hertz in FREQUENCIES_HZ], s, atol=1e-10)


def test_reading_takes_less_than_ten_times_the_file_in_memory(read, tmp_path, monkeypatch):
    monkeypatch.setattr(touchstone, "MAX_BYTES", 3 * 2**20)  # this much is reserved, but unused
    read(GOOD)  # the imports are not the file's cost
    rows = data(matrices(16)[:1], frequencies_hz=[0]).split(" ", 1)[1]
    path = tmp_path / "large.s16p"
    path.write_text("# GHz S RI\n" + "".join(f"{2 + k / 300} {rows}" for k in range(300)))
    tracemalloc.start()
    try:
        Scattering(path, 16, 2.4e9)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 10 * path.stat().st_size


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_BYTES", 100, "larger than the limit"), ("MAX_ENTRIES", 26, "over 26 entries")],
)
def test_the_limits_of_size(read, monkeypatch, limit, value, cause):
    monkeypatch.setattr(touchstone, limit, value)
    with pytest.raises(InputError, match=cause):
        read(GOOD)


def test_the_dipoles_agree_with_scikit_rf():
    network = skrf.Network()
    network.read_touchstone(str(DIPOLES))
    found = Scattering(DIPOLES, 16, 2.41e9).at(2.41e9)
    np.testing.assert_allclose(found, network.s[1], atol=1e-12)
    coupling_db = 20 * np.log10(np.abs(found[~np.eye(16, dtype=bool)]))
    assert (coupling_db.min(), coupling_db.max()) == pytest.approx((-41, -14), abs=0.6)


def test_a_delay_is_interpolated_between_frequencies_and_held_beyond(read):
    def line(hertz):
        return S[0] * np.exp(-2j * np.pi * 2e-9 * np.asarray(hertz))[..., None, None]

    grid = np.linspace(2.3e9, 2.5e9, 21)
    found = read("# GHz S RI\n" + data(line(grid), frequencies_hz=grid))
    np.testing.assert_allclose(found.at(2.4137e9), line(2.4137e9), atol=1e-6)
    np.testing.assert_allclose(found.at(2.6e9), line(2.5e9), atol=1e-10)


def test_one_frequency_is_enough(read):
    found = read("# GHz S RI\n" + data(S[:1]), carrier_hz=2.31e9)
    np.testing.assert_allclose(found.at(2.311e9), S[0], atol=1e-10)


def test_measurement_error_between_directions_is_averaged(read):
    error = 1e-3 * np.array([[0, 1, 0], [-1, 0, 1j], [0, -1j, 0]])
    np.testing.assert_allclose(read("# RI\n" + data(S + error)).at(2.4e9), S[1], atol=1e-10)


def cable(hertz, delay_s):
    """Three antennas, whose links have that delay, 0.7 times it, and none."""
    delays_s = delay_s * np.array([[0.4, 1, 0.7], [1, 0, 0], [0.7, 0, 0]])
    return S[0] * np.exp(-2j * np.pi * np.asarray(hertz)[..., None, None] * delays_s)


@pytest.mark.parametrize(
    ("step_deg", "points", "warned"),
    [(45, 8, False), (144, 40, True), (144, 2, True), (180, 4, True), (250, 8, True)],
)
def test_a_phase_that_turns_between_points_is_followed(read, caplog, step_deg, points, warned):
    grid, delay_s = 2.4e9 + 20e6 * (np.arange(points) - (points - 1) / 2), step_deg / 360 / 20e6
    found = read("# GHz S RI\n" + data(cable(grid, delay_s), frequencies_hz=grid))
    for hertz in 2.4e9, 2.403e9, grid[0]:
        np.testing.assert_allclose(found.at(hertz), cable(hertz, delay_s), atol=2e-3)
    assert ("array.s3p has coarse points" in caplog.text) == warned


def test_a_sweep_with_uneven_points_is_followed(read):
    grid = 2.3e9 + 1e6 * np.cumsum([0, 20, 20, 20, 20, 14, 14, 14, 10, 10])
    found = read("# GHz S RI\n" + data(cable(grid, 2e-8), frequencies_hz=grid))
    np.testing.assert_allclose(found.at(2.4e9), cable(2.4e9, 2e-8), atol=2e-3)


@pytest.mark.parametrize(
    "link",
    [lambda f: cable(f, 42e-9), lambda f: cable(f, 2e-9) + cable(f, 27e-9)],
    ids=["most of a turn", "an echo"],
)
def test_what_coarse_points_cannot_show_is_warned_of(read, caplog, link):
    grid = 2.31e9 + 20e6 * np.arange(10)
    read("# GHz S RI\n" + data(link(grid), frequencies_hz=grid))
    assert "in 20 MHz" in caplog.text


def test_a_link_in_the_analysers_noise_gets_no_warning(read, caplog):
    grid = 2.39e9 + 2e6 * np.arange(10)
    s = cable(grid, 2e-9)
    s[:, 0, 2] = s[:, 2, 0] = np.random.default_rng(0).normal(0, 1e-5, (10, 2)) @ [1, 1j]
    read("# GHz S RI\n" + data(s, frequencies_hz=grid))
    assert not caplog.text


@pytest.mark.parametrize(("form", "blank"), [("ri", 0), ("ma", 0), ("db", 1e-10), ("db", 1)])
@pytest.mark.parametrize("ports", [2, 3])
def test_a_link_measured_one_way_is_used_for_both(read, caplog, form, blank, ports):
    s, measured = matrices(ports), np.tri(ports, dtype=bool)
    measured[-1, -1] = False
    one_way = np.where(measured, s, blank)
    rows = data(one_way.mT if ports == 2 else one_way, form)  # a two-port's rows are columns
    found = read(f"# {form}\n{rows}", f"a.s{ports}p", ports).at(2.4e9)
    s[:, -1, -1] = 0
    np.testing.assert_allclose(found, s[1], atol=1e-10)
    assert "S(1,2) is blank, so S(2,1) is used for both" in caplog.text


LINES = GOOD.splitlines(keepends=True)
BAD = [
    ("", "holds no network data"),
    ("<html>Not found</html>", "line 1 is not numbers"),
    (data(S), "no option line"),
    (GOOD.replace("RI", "XY"), "# line has the unknown option 'xy'"),
    (GOOD.replace(" S ", " H "), "S-, Y- or Z-parameters"),
    (GOOD.replace("R 50", "R 0"), "not a positive resistance"),
    (GOOD + "! Port Impedance 50 0 50 0 50 0\n", "every port at every frequency"),
    (GOOD.replace(".", ","), "write decimal points"),
    ("".join(LINES[:-1]), "cut short: line 9 begins only 13 of 19 numbers"),
    ("# RI\n2.4 0.1 0.1\n", "cut short"),
    ("".join(LINES[:4] + LINES[5:]), "from line 3 on do not fit 3 ports"),
    ("# RI\n" + data(matrices(4)), "do not fit 3 ports"),
    ("# RI\n" + data(matrices(2)), "do not fit 3 ports"),
    (version_2(3, data(S[:2])), "announces 3 frequencies, but holds 2"),
    (version_2(4, data(S)), "has 4 ports, but the array has 3 antennas"),
    ("# RI\n" + data(S * np.nan), "not numbers"),
    ("# MHz RI\n" + data(S), "covers 2.3 to 2.5 MHz, but the carrier is 2400 MHz"),
    ("# MA\n" + data(S, "db"), "antennas are passive"),
    ("# RI\n" + data(S * np.eye(3)), "no coupling"),
    ("# RI\n" + data(S * [[1, 1, 0.1], [1, 1, 1], [1, 1, 1]]), "not reciprocal: S(1,3) and S(3,1)"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        read(content)
    assert "array.s3p" in str(caught.value)
    assert str(caught.value).isprintable()


def test_the_port_count_must_be_the_arrays(read):
    with pytest.raises(InputError, match="has 3 ports, but the array has 8 antennas"):
        read(GOOD, antennas=8)


class Marker:
    """Unpickling this makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.mkdir, (self.path,)


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("name", ["array.s3p", "array.ntwk"])
def test_a_pickle_is_never_loaded(read, tmp_path, protocol, name):
    with pytest.raises(InputError, match=r"not a text file|not a readable Touchstone file"):
        read(pickle.dumps(Marker(tmp_path / "unpickled"), protocol), name)
    assert not (tmp_path / "unpickled").exists()
