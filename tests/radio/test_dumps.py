"""The emulator and the driver against the dumps of real boards that pytest-libiio carries."""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from testbed.radio.link import Attribute
from tests.radio.bench import LENGTH, settings, tone
from tests.tools import need

DEVICES = Path(sys.prefix) / "dumps" / "pytest_libiio" / "resources" / "devices"
DUMPS = [
    ("pluto", "pluto"),
    ("ad9364", "fmcomms4"),
    ("ad9364", "adrv9364-z7020"),
    ("ad9361", "fmcomms2-3"),
    ("ad9361", "adrv9361-z7035"),
    ("fmcomms5", "fmcomms5"),
]


def dump(name):
    need(DEVICES.is_dir(), "pytest-libiio, which scripts/test fetches,")
    return (DEVICES / f"{name}.xml").read_bytes()


def survey(xml):
    """Every attribute's recorded value by its path, and every channel's name and scan element."""
    values, channels = {}, {}
    for device in ElementTree.fromstring(xml).iter("device"):
        name = device.get("name", "")
        for tag, place in (("attribute", name), ("debug-attribute", f"{name} debug")):
            values |= {f"{place} {a.get('name')}": a.get("value") for a in device.findall(tag)}
        for channel in device.iter("channel"):
            place = f"{name} {channel.get('type')} {channel.get('id')}"
            values |= {
                f"{place} {a.get('name')}": a.get("value") for a in channel.iter("attribute")
            }
            channels[place] = channel.get("name"), [s.attrib for s in channel.iter("scan-element")]
    return values, channels


def emulated_value(bench, path):
    device, *rest = path.split()
    words = [rest[0].upper(), *rest[1:]] if len(rest) > 1 else rest
    return bench.board.read(device, words)


@pytest.mark.parametrize(("kind", "name"), DUMPS)
def test_the_emulator_invents_nothing(build, kind, name):
    bench = build(kind)
    (values, channels), (real_values, real_channels) = survey(bench.board.xml), survey(dump(name))
    assert len(values) > 60
    assert set(values) - set(real_values) == set()
    assert channels == {place: real_channels[place] for place in channels}
    assert {place for place, (_, scan) in real_channels.items() if scan} <= set(channels)

    def shape(text):
        return re.sub(r"-?\d+", "0", text.strip())

    for path in values:
        if real_values[path] != "ERROR" and not path.endswith(("_mode", "direct_reg_access")):
            assert shape(emulated_value(bench, path)) == shape(real_values[path]), path


def test_an_emulated_pluto_boots_like_the_real_one(build):
    bench, (real, _) = build("pluto"), survey(dump("pluto"))
    own = ("xo_correction", "temp0", "path_rates", "multichip", "reg_access", "lpc output alt")
    paths = [path for path in survey(bench.board.xml)[0] if not any(word in path for word in own)]
    assert len(paths) > 40
    assert {p: emulated_value(bench, p) for p in paths} == {p: real[p] for p in paths}


@pytest.mark.parametrize(("kind", "name"), DUMPS)
def test_the_driver_looks_for_what_real_boards_have(build, monkeypatch, kind, name):
    sought, initialise = {}, Attribute.__init__

    def record(self, link, path, handle):
        initialise(self, link, path, handle)
        sought[path] = self.present

    monkeypatch.setattr(Attribute, "__init__", record)
    bench = build(kind)
    radio = bench.open()
    radio.configure(settings(bench.channels, xo_correction_hz=40e6, sample_rate_hz=1e6))
    radio.play(tone(bench.channels, 0))
    radio.capture(LENGTH)
    radio.write(tone(bench.channels, 0))
    radio.power_down()

    real, _ = survey(dump(name))
    assert sought == {path: path in real for path in sought}
    # Its only misses are probes: for a second channel, and for Pluto's resampler.
    probes = ("ad9361-phy output voltage1 hardwaregain", "voltage0 sampling_frequency_available")
    assert [path for path in sought if path not in real and not path.endswith(probes)] == []
    assert {path.lower() for path, _ in bench.board.writes} <= {path.lower() for path in real}
