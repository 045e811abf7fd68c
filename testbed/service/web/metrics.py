"""Prometheus metrics. A figure that was not measured has no sample."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from testbed.control.report import Report
from testbed.service.daemon import Daemon
from testbed.service.status import Condition, DaemonStatus, Publishing
from testbed.service.web.latest import Latest
from testbed.session.timing import Alignment

# By name: the field of an antenna's report, and the help text.
_FIGURES = {
    "nmse": ("nmse_after", "NMSE through the calibration"),
    "aclr": ("aclr_after", "ACLR through the calibration"),
    "image": ("image_after", "TX image through the calibration, relative to the signal"),
    "carrier": ("carrier_after", "Carrier relative to the signal, when the LUTs were made"),
    "rx_image": ("rx_image", "The receiver's image, before correction"),
    "reciprocity_error": ("reciprocity_error", "Error of t/r against the reference antenna"),
}
_VALUES = {
    "snr_db": ("snr_db", "SNR at the antenna's best observation receiver."),
    "drift_db": ("drift_db", "Gain of t/r that the calibration leaves."),
    "drift_degrees": ("drift_deg", "Phase of t/r that the calibration leaves."),
    "group": ("group", "The coherent group that the antenna is in."),
}
# Present from the start, so that Prometheus sees the first of each as an increase.
_OUTCOMES = {
    "calibrate": ("committed", "partial", "failed"),
    "update": ("committed", "partial", "failed"),
    "check": ("passed", "drifted", "failed"),
}


class ArrayCollector(Collector):
    """The daemon's state and counters, and the newest figures of the active calibration."""

    def __init__(self, daemon: Daemon, latest: Latest) -> None:
        self._daemon, self._latest = daemon, latest

    def collect(self) -> Iterator[Metric]:
        """Every metric, for one scrape."""
        snapshot, status = self._latest.read(), self._daemon.status
        yield from _daemon(status)
        if status.alignment:
            yield from _alignment(status.alignment)
        if status.publishing:
            yield from _publishing(status.publishing)
        away, boards = set(status.unreachable), range(len(self._daemon.config.board))
        absent = {board: board in away for board in boards}
        yield _gauges("board_unreachable", "1 if the board does not answer.", "board", absent)
        yield _gauge("state_folder_ok", "0 if a state file cannot be read.", not snapshot.problems)
        measured = snapshot.measured
        if measured and snapshot.active is not None and measured.calibration == snapshot.active:
            yield from _array(measured)
            yield from _antennas(measured)


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"testbed_{name}", text, value=float(value))


def _gauges(name: str, text: str, label: str, values: dict) -> Metric:
    family = GaugeMetricFamily(f"testbed_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([str(key)], float(value))
    return family


def _daemon(status: DaemonStatus) -> Iterator[Metric]:
    states = {state: state == status.state for state in get_args(Condition)}
    yield _gauges("state", "1 for the state that the daemon is in.", "state", states)
    yield _gauge("calibration_valid", "1 while a verified calibration is active.", status.valid)
    yield _gauge("stalled", "1 if the daemon's loop has stopped turning.", status.stalled)
    yield _gauge("clients", "Programs that are connected to the array.", len(status.clients))
    sending = any(client.sending for client in status.clients)
    yield _gauge("client_sending", "1 while a client transmits, and checks wait.", sending)
    if status.calibration is not None:
        yield _gauge("calibration_id", "The active calibration.", status.calibration)
    runs = CounterMetricFamily("testbed_runs", "Runs since the start.", labels=["kind", "outcome"])
    for kind in {**_OUTCOMES, **status.runs}:
        counts = dict.fromkeys(_OUTCOMES.get(kind, ()), 0) | status.runs.get(kind, {})
        for outcome, count in counts.items():
            runs.add_metric([kind, outcome], count)
    yield runs
    traffic = status.traffic
    for name, text, value in (
        ("air_seconds", "Time spent sounding, when users cannot transmit.", status.air_s),
        ("stream_samples", "Samples of users' streams transmitted.", traffic.samples),
        ("stream_underruns", "Times that a stream ran dry.", traffic.underruns),
        ("stream_dropped", "Samples skipped to keep streams in step.", traffic.dropped),
        ("stream_malformed", "Stream messages refused.", traffic.malformed),
        ("stream_paused_seconds", "Time for which streams were held back.", traffic.paused_s),
    ):
        yield CounterMetricFamily(f"testbed_{name}", text, value=value)


def _alignment(state: Alignment) -> Iterator[Metric]:
    yield _gauge("aligned", "1 while the streams share one time base.", state.aligned)
    yield _gauge("alignment_error_samples", "Largest standard error.", state.error_samples)
    for name, text, value in (
        ("underflows", "Breaks in a board's TX stream.", state.underflows),
        ("overflows", "Breaks in a board's capture.", state.overflows),
        ("lost_samples", "Samples that those breaks cost.", state.lost_samples),
        ("realignments", "Times that it had to align again.", state.realignments),
        ("unaligned_seconds", "Time spent out of step, at most.", state.unaligned_s),
    ):
        yield CounterMetricFamily(f"testbed_alignment_{name}", text, value=value)


def _publishing(state: Publishing) -> Iterator[Metric]:
    yield _gauge(
        "publish_subscribers", "Programs that read the published stream.", state.subscribers
    )
    for name, text, value in (
        ("samples", "Samples of each antenna published.", state.samples),
        ("gaps", "Breaks in the published stream.", state.gaps),
        ("lost_samples", "Samples that those breaks cost.", state.lost_samples),
    ):
        yield CounterMetricFamily(f"testbed_publish_{name}", text, value=value)


def _array(run: Report) -> Iterator[Metric]:
    with suppress(ValueError):
        time_s = datetime.fromisoformat(run.started).timestamp()
        yield _gauge("measurement_timestamp_seconds", "When the figures' run began.", time_s)
    yield _gauge("coherent_groups", "Groups within which phase holds.", len(run.coherent_groups))
    yield _gauge("reciprocal", "0 with separate TX and RX antennas.", run.reciprocal)
    if run.max_amplitude is not None:
        yield _gauge("max_amplitude", "The largest |x| that is sent linearly.", run.max_amplitude)
    temperatures = dict(enumerate(run.temperatures_c))
    yield _gauges("board_temperature_celsius", "As the board reads it.", "board", temperatures)
    facts = ("name", "kind", "uri", "serial", "firmware", "origin")
    info = GaugeMetricFamily("testbed_board_info", "What each board is.", labels=["board", *facts])
    for index, board in enumerate(run.boards):
        info.add_metric([str(index), *(getattr(board, fact) for fact in facts)], 1)
    yield info


def _antennas(run: Report) -> Iterator[Metric]:
    excluded = {row.antenna: row.excluded is not None for row in run.antennas}
    yield _gauges("antenna_excluded", "1 if the antenna is left out.", "antenna", excluded)
    rows = [row for row in run.antennas if row.excluded is None]
    for name, (key, text) in _VALUES.items():
        values = {row.antenna: getattr(row, key) for row in rows}
        yield _gauges(f"antenna_{name}", text, "antenna", values)
    for name, (key, text) in _FIGURES.items():
        figures = {row.antenna: figure for row in rows if (figure := getattr(row, key))}
        levels = {antenna: figure.db for antenna, figure in figures.items()}
        floors = {antenna: figure.at_floor for antenna, figure in figures.items()}
        yield _gauges(f"antenna_{name}_db", f"{text}.", "antenna", levels)
        bound = f"1 if testbed_antenna_{name}_db is not within 2 dB of a measured value."
        yield _gauges(f"antenna_{name}_at_floor", bound, "antenna", floors)
