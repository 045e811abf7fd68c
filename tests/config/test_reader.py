"""The configuration as people write it, and what they are told when it is wrong."""

import codecs
import re
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from testbed.base.errors import InputError
from testbed.config import Config, load_config, parse_config
from testbed.config.reader import MAX_BYTES

COMPLETE = """\
[rf]
carrier_hz = 2.41e9
sample_rate_hz = 4e6
tx_gain_db = -10
rx_gain_db = 20

[[board]]
kind = "pluto"            # pluto, ad9364, ad9361, fmcomms5 or sim
uri = "ip:127.0.0.1:30431"

[[board]]
kind = "ad9361"
uri = "ip:127.0.0.1:30432"
"""
SIM = '[[board]]\nkind = "sim"\nchannels = 4\n'
PLUTO = '[[board]]\nkind = "pluto"\nuri = "ip:127.0.0.1:1"\n'


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "array.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


def simulated(**sections):
    return parse_config({"board": [{"kind": "sim", "channels": 4}], **sections})


def assert_complete(config):
    assert (config.rf.carrier_hz, config.rf.sample_rate_hz) == (2.41e9, 4e6)
    assert [(board.kind, board.uri) for board in config.board] == [
        ("pluto", "ip:127.0.0.1:30431"),
        ("ad9361", "ip:127.0.0.1:30432"),
    ]
    assert [list(config.antennas_of(board)) for board in (0, 1)] == [[0], [1, 2]]
    assert (config.tx_gains(1), config.rx_gains(1)) == ((-10, -10), (20, 20))


def test_rf_and_boards_make_a_complete_configuration(load):
    assert_complete(load(COMPLETE))


def test_no_file_means_eight_simulated_antennas():
    config = load_config(None)
    assert (config.simulated, config.antennas, len(config.board)) == (True, 8, 4)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF8 * 2, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(load, mark, encoding, line_end):
    text = ("# Café bench, 25 °C\n" + COMPLETE).replace("\n", line_end)
    assert_complete(load(mark + text.encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r'"(.*?)"', r"“\1”", COMPLETE),
        COMPLETE.replace(" = ", "\u00a0=\u00a0").replace("-10", "−10"),
        f"```toml\n{COMPLETE}```\n",
        COMPLETE.replace('"pluto"', '" Pluto "').replace('"ad9361"', '"ＡＤ９３６１"'),
        COMPLETE.replace('"ip:', '" IP:'),
        COMPLETE.replace("2.41e9", '"2.41 GHz"').replace("4e6", '"4 MS/s"'),
    ],
    ids=["quotes", "spaces", "fence", "choices", "scheme", "units"],
)
def test_text_that_was_pasted_or_typed_freely(load, text):
    assert_complete(load(text))


def test_valid_text_is_never_repaired(load, tmp_path):
    config = load(SIM + '[sim]\ncoupling_file = "Anna’s array.s4p"\n')
    assert config.sim.coupling_file == tmp_path / "Anna’s array.s4p"


@given(
    kilohertz=st.integers(70_000, 6_000_000),
    unit=st.sampled_from([("kHz", 0), ("MHz", 3), ("GHz", 6), ("M", 3), ("G", 6)]),
    case=st.sampled_from([str, str.lower, str.upper]),
    space=st.sampled_from(["", " ", "\u00a0"]),
)
def test_a_frequency_is_exact_in_any_unit(kilohertz, unit, case, space):
    whole, fraction = divmod(kilohertz, 10 ** unit[1])
    text = f"{whole}.{fraction:0{unit[1]}d}{space}{case(unit[0])}"
    assert simulated(rf={"carrier_hz": text}).rf.carrier_hz == kilohertz * 1000


@pytest.mark.parametrize(("text", "hertz"), [("100 mHz", 0.1), ("1 MHz", 1e6), ("−2 khz", -2e3)])
def test_millihertz_are_not_megahertz(text, hertz):
    fault = {"kind": "Frequency-Offset", "board": 0, "offset_hz": text}
    assert simulated(sim={"fault": [fault]}).sim.fault[0].offset_hz == hertz


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("250 ms", 0.25), ("90", 90), ("1.5 min", 90), ("2 Hours", 7200), ("1d", 86400)],
)
def test_durations(text, seconds):
    assert simulated(daemon={"interval_s": text}).daemon.interval_s == seconds


def test_gains_are_shared_listed_or_a_boards_own():
    config = parse_config(
        {
            "rf": {"tx_gain_db": ["-1 dB", -2, -3, -4], "rx_gain_db": "AUTO"},
            "board": [
                {"kind": "sim", "channels": 2, "rx_gain_db": ["auto", "30 dB"]},
                {"kind": "sim"},
                {"kind": "sim", "tx_gain_db": 0},
            ],
        }
    )
    assert [config.tx_gains(board) for board in range(3)] == [(-1, -2), (-3,), (0,)]
    assert [config.rx_gains(board) for board in range(3)] == [(None, 30), (None,), (None,)]


@pytest.mark.parametrize("count", [3, "3", 3.0])
def test_count_repeats_a_simulated_board(count):
    config = parse_config({"board": [{"kind": "SIM", "channels": 2, "count": count}]})
    assert [board.size for board in config.board] == [2, 2, 2]


def test_files_are_found_beside_the_configuration(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/anna")
    config = load(SIM + '[sim]\ncoupling_file = "data/a.s4p"\namplifier_file = "~/pa.json"\n')
    assert config.sim.coupling_file == tmp_path / "data/a.s4p"
    assert config.sim.amplifier_file == Path("/home/anna/pa.json")
    unknown_user = load(SIM + '[sim]\ncoupling_file = "~no-such-user.s4p"\n')
    assert unknown_user.sim.coupling_file == tmp_path / "~no-such-user.s4p"


BAD = [
    ("", "there is no [[board]] entry"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a text file"),
    (COMPLETE.encode("utf-16")[:-1], "is not a text file"),
    ("#" * (MAX_BYTES + 1), "larger than the limit of 1 MiB"),
    ("a = " + "[" * 5000, "nested too deeply"),
    ("a = " + "9" * 5000, "not valid TOML"),
    (SIM + "[rf]\ncarrier_hz = 2.41 GHz", "line 5, column 19): carrier_hz = 2.41 GHz; text, and"),
    (SIM + "[rf]\ncarrier_hz = 2,41e9", "a decimal point and no commas"),
    (SIM + "[pilot]\nmax_peak = .5", "a digit on each side"),
    (SIM + "[sim]\ncommon_trigger = True", "in lower case"),
    (SIM + "[rf]\ncarrier_hz: 2.41e9", "write key = value"),
    (SIM + "; a remark", "a comment begins with #"),
    (SIM + "channels = 2\n", "it is given twice"),
    ('[board]\nkind = "sim"\n[board]\nkind = "sim"', "double brackets"),
    ('[board]\nkind = "sim"', "write [[board]] with double brackets"),
    (SIM + '[sim.fault]\nkind = "interferer"', "write [[sim.fault]] with double brackets"),
    (SIM + "[[rf]]\ncarrier_hz = 1e9", "write [rf] once, with single brackets"),
    (SIM + '[sim]\ncoupling_file = "C:\\data\\a.s4p"', "'single quotes'"),
    (SIM + '[sim]\ncoupling_file = "C:\\new\\table.s4p"', "'single quotes'"),
    (SIM + '[sim]\ncoupling_file = ""', "sim.coupling_file: it names no file"),
    (SIM + "[rf]\ncarier_hz = 1e9", "unknown key `rf.carier_hz` (did you mean `carrier_hz`?)"),
    (SIM + "[rf]\nrx_lo = 1e9", "did you mean `carrier_hz`?"),
    (SIM + "[RF]\ncarrier_hz = 1e9", "unknown key `RF` (did you mean `rf`?)"),
    (SIM.replace("board", "boards"), "did you mean `board`?"),
    (SIM + "cuont = 2", "did you mean `count`?"),
    (SIM + "carrier_hz = 1e9", "(it belongs in [rf] or [[sim.source]])"),
    ("seed = 1\n" + SIM, "(it belongs in [calibration] or [sim])"),
    (SIM + "[sim]\nantenna = 1", "(it belongs in [[sim.fault]])"),
    (SIM + '"two\\nlines" = 1', "unknown key `board[0].two\\nlines`"),
    (SIM.replace('"sim"', '"plutto"'), "did you mean 'pluto'?"),
    (SIM + '[rf]\ncarrier_hz = "2,41 GHz"', "the comma in '2,41 GHz' is ambiguous"),
    (SIM + '[rf]\ncarrier_hz = "2.41 dB"', "rf.carrier_hz: cannot read '2.41 dB'"),
    (SIM + "[rf]\ncarrier_hz = 2.41", "outside the AD9361's range"),
    (SIM + "[rf]\ncarrier_hz = nan", "rf.carrier_hz: should be a finite number"),
    (SIM + '[daemon]\nmax_age_s = "1e999 d"', "daemon.max_age_s: should be a finite number"),
    (SIM + "[rf]\ntx_gain_db = 10", "rf.tx_gain_db: should be less than or equal to 0, not 10"),
    (SIM + "[rf]\nrx_gain_db = [1, 2]", "has 2 values for 4 antennas"),
    (SIM + "[rf]\nrx_gain_db = []", "has 0 values for 4 antennas"),
    (SIM + "[calibration]\nreference = true", "calibration.reference: this key is not a switch"),
    (SIM + "[calibration]\nreference = 4", "must be 0 to 3"),
    (SIM + "count = 0", "board[0].count: should be a whole number"),
    (SIM + "count = 2000", "at most 1024 boards"),
    (SIM + "count = 300", "1200 antenna(s)"),
    (PLUTO + "count = 2", "only simulated boards take `count`"),
    (PLUTO, "an array needs 2"),
    (PLUTO + PLUTO, "boards 0 and 1 are both"),
    (PLUTO + SIM, "share no air"),
    ('[[board]]\nkind = "ad9361"', "needs an explicit `uri`"),
    (SIM + 'node = "roof"', "'roof', which has no [[node]]"),
    (SIM + '[[sim.fault]]\nkind = "dead_tx"', "needs `antenna`"),
    (SIM + '[[sim.fault]]\nkind = "dead_tx"\nantenna = 4', "antenna 4 is not in 0 to 3"),
    (SIM + '[[sim.fault]]\nkind = "split"\nantennas = 1', "should be a list"),
    ("version = 2\nnew_key = 1\n" + SIM, "format version 2; upgrade testbed"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(load, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        load(content)
    assert "array.toml" in str(caught.value)
    assert str(caught.value).isprintable()


def test_a_mistake_in_a_repeated_board_is_told_once_by_its_place_in_the_file():
    boards = [{"kind": "sim", "count": 20}, {"kind": "sim", "count": 30, "chanels": 2}]
    with pytest.raises(InputError) as caught:
        parse_config({"board": boards}, source="a.toml")
    assert str(caught.value) == "a.toml: unknown key `board[1].chanels` (did you mean `channels`?)"


def test_many_mistakes_are_counted_rather_than_listed():
    with pytest.raises(InputError, match=r"; and 995 more$"):
        simulated(rf={f"key{number}": 1 for number in range(1000)})


@pytest.mark.parametrize(("name", "cause"), [("none.toml", "No such file"), (".", "directory")])
def test_a_path_that_is_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"cannot read .*{cause}"):
        load_config(tmp_path / name)


SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates()
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.text(max_size=3), SCALARS)


@given(value=VALUES)
def test_any_value_for_any_key_is_taken_or_refused_in_one_line(value):
    whole = simulated(sim={"fault": [{"kind": "interferer"}]}).model_dump()
    trials = [{name: value} for name in Config.model_fields]
    trials += [{"board": [{"kind": "sim", key: value}]} for key in [*whole["board"][0], "count"]]
    trials += [
        {"sim": {"fault": [{"kind": "interferer", key: value}]}} for key in whole["sim"]["fault"][0]
    ]
    for name, section in whole.items():
        trials += [{name: {key: value}} for key in section] if isinstance(section, dict) else []
    refusals = []
    for trial in trials:
        try:
            simulated(**trial)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(text.isprintable() and len(text) < 1000 for text in refusals)


@given(carrier=st.floats(70e6, 6e9), gain=st.floats(-89.75, 0), seed=st.integers(0, 2**63 - 1))
def test_what_a_toml_writer_wrote_is_read_exactly(tmp_path_factory, carrier, gain, seed):
    path = tmp_path_factory.getbasetemp() / "written.toml"
    sections = {"rf": {"carrier_hz": carrier, "tx_gain_db": gain}, "sim": {"seed": seed}}
    path.write_text(SIM + tomli_w.dumps(sections))
    config = load_config(path)
    assert (config.rf.carrier_hz, config.tx_gains(0)[3], config.sim.seed) == (carrier, gain, seed)
