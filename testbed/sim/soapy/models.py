"""The kinds of device that the module can stand in for."""

from dataclasses import dataclass

Span = tuple[float, float, float]  # lowest, highest, step


@dataclass(frozen=True)
class Model:
    """What differs between devices. The defaults are a B210's.

    usrp: it has a B210's master clock, synthesisers, digital mixers and rules for streams.
    timestamps: it has a clock that always runs, and starts streams at a stated time.
    ports: the names of the TX ports, then of the RX ports. The first of each is chosen on opening.
    wired: the RX ports that reach the antenna. One that is also a TX port does so by a switch.
    without: calls that its module leaves to SoapySDR's base class.
    """

    driver_key: str = "b200"
    name: str = "B210"
    usrp: bool = True
    timestamps: bool = True
    tx_gain_db: Span = (0, 89.75, 0.25)
    rx_gain_db: Span = (0, 76, 1)
    carrier_hz: Span = (50e6, 6e9, 0)
    bandwidth_hz: Span = (0.2e6, 56e6, 1)
    ports: tuple[tuple[str, ...], tuple[str, ...]] = (("TX/RX",), ("RX2", "TX/RX"))
    wired: tuple[str, ...] = ("TX/RX",)
    without: frozenset[str] = frozenset({"getGainMode", "hasIQBalanceMode", "getIQBalanceMode"})


def _calls(verbs: str, nouns: str) -> frozenset[str]:
    return frozenset(verb + noun for verb in verbs.split() for noun in nouns.split())


_SOURCES = _calls("get set", "ClockSource TimeSource") | {"listClockSources", "listTimeSources"}

B210 = Model()
# As a LimeSDR: it claims a clock, which stands while nothing is received.
LIME = Model(
    driver_key="FX3",
    name="LimeSDR-USB",
    usrp=False,
    timestamps=False,
    tx_gain_db=(-12, 64, 0),
    rx_gain_db=(-12, 61, 0),
    carrier_hz=(0, 3.8e9, 0),
    bandwidth_hz=(5e6, 130e6, 0),
    ports=(("BAND1", "BAND2"), ("LNAL", "LNAH", "LNAW")),
    wired=("LNAL", "LNAH", "LNAW"),
    without=_SOURCES,
)
# The least that a module can offer: gains, tuning, a sample rate and streams.
BARE = Model(
    driver_key="bare",
    name="",
    usrp=False,
    timestamps=False,
    tx_gain_db=(-23.75, 66, 0),
    rx_gain_db=(-15, 60, 0),
    ports=(("",), ("",)),
    wired=("",),
    without=_SOURCES
    | _calls("has get set", "HardwareTime GainMode DCOffsetMode IQBalanceMode")
    | _calls("get set", "Antenna Bandwidth")
    | _calls("list", "Antennas Sensors Frequencies")
    | {"getBandwidthRange", "getMasterClockRate", "readSensor", "readStreamStatus"},
)
# As a bladeRF 2.0. `EmulatedBladeRf` has its streams.
BLADERF = Model(
    driver_key="bladeRF",
    name="bladerf2",
    usrp=False,
    tx_gain_db=(-23.75, 66, 1),
    rx_gain_db=(-15, 60, 1),
    carrier_hz=(70e6, 6e9, 0),
    ports=(("TX",), ("RX",)),
    wired=("RX",),
    without=_SOURCES | _calls("has get set", "DCOffsetMode IQBalanceMode"),
)
# By `driver`. Any other is imitated as `BARE`.
MODELS = {"uhd": B210, "lime": LIME, "bladerf": BLADERF}
