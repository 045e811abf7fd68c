"""What a module does that none of SoapySDR's calls can be asked about."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Quirks:
    """The defaults are what SoapySDR's interface promises.

    shared_clock_hz: its fastest master clock, shared among the channels, if it picks one itself.
    twin_los: its TX and RX synthesisers are alike, so that they must read back the same.
    stream_arguments: for `setupStream`, in both directions.
    one_tx_stream: a second TX stream would replace the first.
    void_timeouts: a write that times out has queued nothing, and may be repeated.
    reports_gaps: `readStreamStatus`, if it has one, tells of a burst that is late or runs dry.
    longest_block: the most samples written between two looks at its clock. Without
        `reports_gaps` it must be well within the TX queue.
    padding: the most zeros that it adds to a burst's end. The next burst cannot start among them.
    capture_remedy: what else to try when every capture is lost.
    """

    shared_clock_hz: float | None = None
    twin_los: bool = False
    stream_arguments: Mapping[str, str] = field(default_factory=dict)
    one_tx_stream: bool = False
    void_timeouts: bool = True
    reports_gaps: bool = True
    longest_block: int = 2**19
    padding: int = 0
    capture_remedy: str = "on a USRP add `num_recv_frames=128` to its `args`"


# By `getDriverKey`.
QUIRKS = {
    "b200": Quirks(shared_clock_hz=61.44e6, twin_los=True),
    "bladeRF": Quirks(
        # From SoapyBladeRF 0.4.2 on, two channels have no timestamps unless they are asked for.
        # 128 buffers of 4096 samples hold 65 ms of two channels at 4 MS/s.
        stream_arguments={"meta": "meta", "buffers": "128"},
        one_tx_stream=True,
        void_timeouts=False,
        reports_gaps=False,
        longest_block=2**15,
        padding=4096,
        capture_remedy=(
            "update its FPGA and libbladeRF: FPGA images 0.12.0 to 0.15.0 are reported to stamp "
            "two channels wrongly"
        ),
    ),
}
