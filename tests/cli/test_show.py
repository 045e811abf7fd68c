"""A run on the terminal."""

from testbed.cli.app import run
from testbed.cli.show import show_findings
from testbed.control.findings import finding
from tests.report.arrays import calibrated, enlarged


def test_a_large_array_is_cut_down_to_its_worst_antennas_unless_all_are_asked_for(tmp_path, capsys):
    history = calibrated(tmp_path).history
    words = ["history", str(history.save(enlarged(history.report(1), 256))), "--state", tmp_path]
    assert run(list(map(str, words))) == 0
    short = capsys.readouterr().out
    assert len(short.splitlines()) < 80
    assert "128 emulated boards: carrier 2410 MHz, 4 MS/s" in short
    assert "-31.5" in next(line for line in short.splitlines() if "shelf 127" in line)
    assert run([*map(str, words), "--all"]) == 0
    assert (
        f"Board 127 (shelf 127), antennas 254-255: ad9361 at ip:sdr127.invalid, serial {127:034x}, "
        "firmware v0.38, TX -10 dB, RX 20 dB"
    ) in capsys.readouterr().out


def test_a_remedy_is_printed_once(capsys):
    dead = [finding("dead_tx", f"Antenna {m} is silent.") for m in (1, 2)]
    show_findings([dead[0], finding("dead_rx", "Antenna 3 is deaf."), dead[1]])
    shown = capsys.readouterr().out
    assert shown.count(dead[0].remedy) == 1
    assert shown.index("Antenna 2") < shown.index(dead[0].remedy) < shown.index("Antenna 3")
