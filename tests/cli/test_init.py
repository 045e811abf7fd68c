import json
import shlex
import tomllib
from contextlib import ExitStack, closing
from ctypes.util import find_library
from dataclasses import replace
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.base.clock import ManualClock
from testbed.base.errors import InputError
from testbed.cli.app import run
from testbed.config import Board, load_config, parse_config
from testbed.node.claim import claim
from testbed.radio.identify import Identity, Selector
from testbed.radio.opening import board_settings, open_radio
from testbed.radio.protocol import Abilities, Ranges, Status
from testbed.service.init import reading
from testbed.service.init.choices import choose
from testbed.service.init.text import as_toml, remarks
from testbed.sim.iiod import Emulator
from testbed.sim.serving import serve
from testbed.sim.soapy import B210, BARE, LIME
from testbed.sim.truth import Truth
from tests.radio.bench import settings
from tests.radio.soapy.bench import SoapyBench, library
from tests.store.disk import files_limited_to
from tests.tools import free_port, need

FILE = Path("testbed.toml")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def array(*kinds, **sim):
    need(find_library("iio"), "libiio")
    boards = [
        {"kind": kind, "args": "driver=uhd,type=b200", "channels": 2}
        if kind == "soapy"
        else {"kind": kind, "uri": f"usb:1.1.{n}"}  # the emulator replaces it
        for n, kind in enumerate(kinds)
    ]
    return parse_config({"board": boards, "sim": sim})


@pytest.fixture
def emulate(stack):
    return lambda *kinds, **sim: stack.enter_context(Emulator(array(*kinds, **sim), ManualClock()))


@pytest.fixture
def no_contact(monkeypatch):
    monkeypatch.setattr(reading, "identified", lambda *_: pytest.fail("a board was contacted"))


@pytest.fixture
def refused(capsys, folder):
    """Runs a command that must fail with one line and leave no file, and gives that line."""

    def attempt(status, *arguments):
        before = set(folder.iterdir())
        assert run(["init", *arguments]) == status
        (line,) = capsys.readouterr().err.splitlines()
        assert set(folder.iterdir()) == before
        return line

    return attempt


def written(*arguments):
    assert run(["init", *arguments]) == 0
    return load_config(FILE)


def set_up(config, index):
    """The board's status once the driver has given it the file's settings."""
    with closing(open_radio(config, index)) as radio:
        return radio.configure(board_settings(config, index, 10, radio.status()))


def found(number=0, kind="ad9361", link_hz=None, xo_hz=None, told="x", **ranges):
    limits = {
        "carrier_hz": (70e6, 6e9),
        "sample_rate_hz": (521e3, 61.44e6),
        "bandwidth_hz": (0.2e6, 40e6),
        "tx_gain_db": (-89.75, 0),
        "rx_gain_db": (-3, 71),
    }
    status = Status(
        **dict.fromkeys(("model", "serial", "firmware"), told),
        chips=(0, 0),
        ranges=Ranges(**limits | ranges),
        settings=settings(2, xo_correction_hz=xo_hz),
        temperature_c=None,
        epoch="",
        abilities=Abilities(stream_rate_hz=link_hz),
    )
    uri = f"driver=none,index={number}" if kind == "soapy" else f"usb:1.1.{number}"
    return Identity(Board(kind=kind, uri=uri, channels=2), status, (status.ranges.sample_rate_hz,))


def configured(*boards):
    return parse_config(tomllib.loads(as_toml(choose(boards))))


def test_its_next_command_calibrates_two_plutos_with_unequal_trims(capsys):
    with serve(array("pluto", "pluto", bench="ordinary", seed=1), patience_s=2) as (served, air):
        air.boards[1].set_xo(40_000_159)  # which alone puts the carriers 9.6 kHz apart
        assert run(["init", *(board.uri for board in served.board), "--out", "my desk.toml"]) == 0
        last = capsys.readouterr().out.splitlines()[-1]
        assert run(shlex.split(last.removeprefix("Next: testbed "))) == 0
        truth = Truth(air).judge(testbed.load_calibration("testbed-state"))
    assert truth.worst_nmse_db <= -50
    assert truth.worst_reciprocity_error_db <= -35


@pytest.mark.parametrize("firmware", ["0.32", "0.39"])  # with 0.39, the AD9361 is a 2R2T Pluto
def test_it_tells_every_kind_of_board_and_writes_nothing_to_any(emulate, capsys, firmware):
    kinds = ["fmcomms5", "pluto", "ad9361", "ad9364"]
    emulator = emulate(*kinds, pluto_firmware=firmware, seed=5)
    config = written(*emulator.uris, "--json", "--carrier", "915MHz")
    assert [list(board.writes) for board in emulator.boards] == [[]] * 4
    assert [(board.kind, board.uri, board.serial) for board in config.board] == [
        (kind, emulator.uris[n], f"emulated-5-{n}") for n, kind in enumerate(kinds)
    ]
    document = json.loads(capsys.readouterr().out)
    assert [board["channels"] for board in document["boards"]] == [4, 1, 2, 1]
    assert document["boards"][1]["ranges"]["carrier_hz"] == [325e6, 3.8e9]
    assert (document["carrier_hz"], document["next"]) == (915e6, f"testbed calibrate {FILE}")
    assert [set_up(config, n).settings.carrier_hz for n in range(4)] == [915e6] * 4
    for words in ("Licence", "circulator", "Reference clock", "325 MHz to 3.8 GHz", "antennas 5-6"):
        assert words in FILE.read_text("utf-8")


def test_a_board_that_is_set_up_keeps_its_phases_and_alone_its_trim(emulate):
    emulator = emulate("ad9361")
    epoch, resets = set_up(emulator.config, 0).epoch, emulator.air.boards[0].phase_resets
    config = written(*emulator.uris)
    assert config.board[0].xo_correction_hz is None
    with closing(open_radio(config, 0)) as radio:
        assert (radio.status().epoch, emulator.air.boards[0].phase_resets) == (epoch, resets)


def test_the_file_can_be_rehearsed_on_other_emulated_boards(emulate, stack):
    config = written(*emulate("ad9361", seed=5).uris)
    rehearsal = stack.enter_context(Emulator(config, ManualClock()))
    assert set_up(rehearsal.config, 0).serial == "emulated-0-0"


@pytest.mark.parametrize("model", [B210, LIME, BARE], ids=["b210", "lime", "bare"])
def test_soapy_devices_are_only_read_and_then_take_the_settings(stack, model):
    bench = stack.enter_context(SoapyBench(model))
    config = written(*(board.uri for board in bench.config.board))
    assert not [call for call in bench.device.calls if call.startswith(("set", "write"))]
    assert bench.device.holder is None
    assert [board.size for board in config.board] == [2, 1]
    assert (config.rf.carrier_hz, config.rf.tx_gain_db) == (2.42e9, (-20,))
    assert config.board[0].clock_source == ("external" if model is B210 else "")
    assert ("num_send_frames=128" in config.board[0].uri) == (model is B210)
    assert set_up(config, 0).deviations == ()


def test_a_b210_and_a_pluto_end_on_one_carrier(stack):
    library()
    served, air = stack.enter_context(serve(array("soapy", "pluto"), patience_s=2))
    config = written(*(board.uri for board in served.board))
    for index in range(2):
        set_up(config, index)
    assert air.boards[0].lo_offset_hz("rx") == pytest.approx(
        air.boards[1].lo_offset_hz("rx"), abs=0.01
    )


def test_a_fixed_master_clock_decides_the_rate(stack):
    bench = stack.enter_context(SoapyBench(args="driver=uhd,master_clock_rate=30.72e6"))
    config = written(bench.config.board[0].uri)
    assert set_up(config, 0).settings.sample_rate_hz == 30.72e6 / 8
    assert config.board[0].clock_source == ""  # one board needs no outside reference


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["usb:"], "never scans"),
        (["IP: "], "never scans"),
        ([""], "never scans"),
        (["127.0.0.1"], "such as ip:HOST"),
        (["ip:127.0.0.1\n[rf]"], r"'ip:127.0.0.1\n[rf]' is neither"),
        (["type=b200,serial=1"], "with a driver"),
        (["driver="], "with a driver"),
        (["driver=uhd,serial=1"], "add `type=b200`"),
        (["driver=remote,remote="], "would search"),
        (["ip:localhost", "IP:LocalHost:30431"], "are one board"),
        (["driver=none,serial=1", "serial=1, driver=none"], "are one board"),
        (["--carrier", "fast"], "such as 2.41e9"),
        (["--carrier", "1e999"], "such as 2.41e9"),
        (["--out", "mine.toml"], "never overwritten"),
        (["--out", "link.toml"], "never overwritten"),
        (["--out", "missing/new.toml"], "a folder that exists"),
    ],
)
def test_bad_input_is_refused_before_any_board_is_contacted(no_contact, refused, arguments, words):
    Path("mine.toml").write_text("mine")
    Path("link.toml").symlink_to("nowhere.toml")
    assert words in refused(2, "ip:127.0.0.1:1", *arguments)
    assert Path("mine.toml").read_text() == "mine"


def test_a_board_that_another_testbed_holds_is_not_contacted(no_contact, refused):
    uri = f"ip:127.0.0.1:{free_port()}"
    with claim(uri, "theirs"):
        line = refused(1, f"ip:127.0.0.1:{free_port()}", uri)
    assert f"board 1 ({uri})" in line
    assert "another testbed" in line


def test_every_board_that_cannot_be_read_is_named(emulate, refused):
    emulator, absent = emulate("pluto", "pluto"), f"ip:127.0.0.1:{free_port()}"
    emulator.boards[1].xml = emulator.boards[1].xml.replace(b'"ad9361-phy"', b'"adrv9009-phy"')
    line = refused(1, absent, *emulator.uris)
    assert f"board 0 ({absent}) does not answer" in line
    assert f"board 2 ({emulator.uris[1]}) has no AD9361" in line
    assert "it has adrv9009-phy" in line


def test_boards_that_make_no_array(emulate, refused):
    pluto, wide = emulate("pluto", "ad9361").uris
    assert "loopback cable with an attenuator, and give that to `testbed fit`" in refused(2, pluto)
    assert "325 MHz to 3.8 GHz of board 1" in refused(2, wide, pluto, "--carrier", "5.8 GHz")


def test_one_board_under_two_names_is_refused(stack, emulate, refused):
    (uri,) = emulate("ad9361").uris
    assert "are one board" in refused(2, uri, uri.replace("127.0.0.1", "127.1"))
    args = stack.enter_context(SoapyBench()).config.board[0].uri
    assert "are one device" in refused(2, args, f"{args},num_send_frames=64")


def test_a_full_disk_leaves_no_file(emulate, refused):
    uris = emulate("ad9361").uris
    with files_limited_to(500):
        assert "cannot write testbed.toml: File too large" in refused(1, *uris)


def test_a_file_that_appears_while_boards_are_read_is_kept(emulate, monkeypatch):
    uris, read = emulate("ad9361").uris, reading.read_boards
    monkeypatch.setattr(reading, "read_boards", lambda a: (FILE.write_text("mine"), read(a))[1])
    assert (run(["init", *uris]), FILE.read_text()) == (2, "mine")


def test_a_boards_own_text_stays_text(emulate, capsys):
    emulator, serial = emulate("ad9361"), 'a"b\\ # c'
    board = emulator.boards[0]
    for old, new in (("Emulated AD9361", "x\n[pilot]\nlength = 4096\r"), ("emulated-0-0", serial)):
        board.xml = board.xml.replace(f'"{old}"'.encode(), quoteattr(new).encode())
    config = written(*emulator.uris)
    assert (config.pilot.length, set_up(config, 0).serial) == (2048, serial)
    assert config.board[0].serial == serial
    assert r"x\n[pilot]\nlength = 4096\r" in capsys.readouterr().out


@given(st.text(st.sampled_from("\n\r\"'\\#[]= \x00\x1b\x7f\x85\u2028“éa1"), max_size=150))
def test_no_text_adds_or_changes_a_key(told):
    def board(text):
        ports = {"rx_antenna": Selector("RX", ("RX", text))}
        plain = found(kind="soapy", told=text)
        status = plain.status.model_copy(update={"notes": (text,)})
        return tomllib.loads(as_toml(choose([replace(plain, status=status, selectors=ports)])))

    document = board(told)
    assert document["board"][0].pop("serial", told) == told
    assert document == board("")


@pytest.mark.parametrize(
    ("link_hz", "lowest_hz", "rate_hz", "warned"),
    [(25e6, 521e3, 4e6, 0), (7.5e6, 521e3, 2e6, 0), (3.75e6, 521e3, 1e6, 0), (7.5e6, 5e6, 5e6, 1)],
)
def test_the_slowest_link_carries_the_rate_both_ways(link_hz, lowest_hz, rate_hz, warned):
    boards = [found(0, link_hz=link_hz, told=""), found(1, sample_rate_hz=(lowest_hz, 20e6))]
    assert configured(*boards).rf.sample_rate_hz == rate_hz
    assert len(remarks(choose(boards))) == warned


@pytest.mark.parametrize(
    ("read_hz", "written_hz"),
    [
        ([40_000_159, 39_999_700], [40e6, 40e6]),
        ([40_000_020, 40_000_020], [40_000_020, 40_000_020]),
        ([40_000_159, None], [40e6, None]),
        ([38_400_100, 30_719_900], [38.4e6, 30.72e6]),
    ],
)
def test_trims_for_a_shared_reference(read_hz, written_hz):
    config = configured(*(found(n, xo_hz=hertz) for n, hertz in enumerate(read_hz)))
    assert [board.xo_correction_hz for board in config.board] == written_hz


def test_a_board_with_narrow_ranges_gets_what_it_has():
    narrow = found(1, "soapy", carrier_hz=(300e6, 1e9), tx_gain_db=(-12, 0), rx_gain_db=(20, 40))
    config = configured(found(), narrow)
    assert config.rf.carrier_hz == 915e6
    assert (config.tx_gains(0), config.rx_gains(0)) == ((-20, -20), (None, None))
    assert (config.tx_gains(1), config.rx_gains(1)) == ((-10, -10), (20, 20))


def test_boards_with_one_serial_are_both_kept_with_a_remark():
    (remark,) = remarks(choose([found(0), found(1)]))
    assert "board 1 (usb:1.1.1) has the serial number of board 0" in remark


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"carrier_hz": (1e6, 30e6)}, "no carrier in common: board 0 .* 70 MHz to 6 GHz.* 30 MHz"),
        ({"carrier_hz": (1e6, 500e6)}, "70 MHz to 500 MHz .* give --carrier"),
        ({"sample_rate_hz": (48e3, 192e3)}, "no sample rate in common: .* 48 kS/s to 192 kS/s"),
    ],
)
def test_boards_with_nothing_in_common(ranges, words):
    with pytest.raises(InputError, match=words):
        choose([found(), found(1, "soapy", **ranges)])
