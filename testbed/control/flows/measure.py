"""Each amplifier's output for a user's own waveform, one antenna at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.base.arrays import Array, antenna_rows, power
from testbed.base.errors import InputError
from testbed.base.numbers import beside
from testbed.calibration import Calibration
from testbed.calibration.measurement import Measurement
from testbed.calibration.shortfall import uncorrected_waves
from testbed.config import Config
from testbed.control.estimate.channel import Channel
from testbed.control.estimate.waveform import Average, Flaws, describe, gather
from testbed.control.findings import named
from testbed.control.sounding.player import Progress
from testbed.control.steps.bench import Bench, Staged
from testbed.control.steps.observers import SOUNDED, Observer, find_observers
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import ArrayModel, Roster
from testbed.dsp.clocks import GUARD
from testbed.dsp.image import cancel_image
from testbed.dsp.interference import LSB
from testbed.dsp.periods import Periods, align, spur_frequencies
from testbed.dsp.predistorter import correct_iq, limit_magnitude

SHORTEST, LONGEST = 16, 2**18  # samples of a waveform
_MOST_SAMPLES = 2**25  # of all antennas together, which is 256 MiB
_CAPTURE = 2**15  # samples at least. At 23 MS/s that outlasts a Wi-Fi burst.
_ROUNDS = 16  # of two captures each
_OBSERVERS = 3
_WORTHWHILE = 1 / 30  # of the best observer's merit
_MOST_OUTSIDE = 0.02  # of a waveform's power; one with more outside its channel does not fit it


@dataclass(frozen=True, eq=False)
class Request:
    """A user's (M, N) complex64 waveform and its channel, both checked."""

    x: Array
    channel: Channel

    @classmethod
    def checked(cls, config: Config, x: ArrayLike, corrected: bool, channel: Channel) -> "Request":
        """Raises `InputError` for whatever cannot be measured."""
        samples = antenna_rows(x, config.antennas)
        length, most = samples.shape[1], min(LONGEST, _MOST_SAMPLES // config.antennas)
        if length % 2 or not SHORTEST <= length <= most:
            raise InputError(
                f"a waveform to measure has an even length, from {SHORTEST} to {most}, not {length}"
            )
        if len(wrong := np.argwhere(~np.isfinite(samples))):
            raise InputError("sample {1} of antenna {0} is NaN or infinite".format(*wrong[0]))
        peaks, highest = np.abs(samples).max(axis=1), 4 if corrected else 1
        if not peaks.any():
            raise InputError("the samples are all zero, so there is nothing to measure")
        if peaks.max() > highest * (1 + 1e-6):
            raise InputError(
                f"the samples reach {beside(peaks.max(), highest, digits=3)}, but DAC full scale "
                f"is 1, and {'' if corrected else 'un'}corrected samples may reach {highest}"
            )
        varying = np.abs(samples - samples[:, :1]).max(axis=1) > LSB / 2
        if constant := np.flatnonzero((peaks > 0) & ~varying).tolist():
            raise InputError(
                f"the samples of {named(constant)} vary by less than a step of the DAC, so they "
                "cannot be told from the carrier's leakage"
            )
        return cls(samples, channel)

    @property
    def antennas(self) -> list[int]:
        """Those whose row is not all zero."""
        return np.flatnonzero(self.x.any(axis=1)).tolist()

    def remarks(self) -> Iterator[str]:
        """Warnings if a waveform lies well outside its channel, or a channel outside the pilots."""
        channel = self.channel
        own = {m: channel.powers(self.x[m]) for m in self.antennas}
        if wide := [m for m, p in own.items() if p[1] < (1 - _MOST_OUTSIDE) * power(self.x[m])]:
            yield (
                f"the waveform of {named(wide)} does not fit a channel of {channel.width:.3g} of "
                "the sample rate, so its ACLR says little of the amplifier; give its width in Hz, "
                "or its `occupancy`"
            )
        if channel.fits and channel.reach > SOUNDED / 2 + channel.width / 100:
            yield (
                f"the adjacent channels reach {channel.reach:.3g} of the sample rate from the "
                f"carrier, but the links are sounded only to {SOUNDED / 2:g}; a filter that falls "
                "beyond that makes ACLR read too well, so a higher sample rate is safer"
            )


def measure(
    bench: Bench,
    roster: Roster,
    request: Request,
    calibration: Calibration | None,
    through: Staged | None,
    progress: Progress,
) -> tuple[Measurement, list[str]]:
    """Send each row alone, `through` a calibration or as it is, and observe it over the air.

    `calibration` is one that holds, if there is one. It also returns what the figures leave out.
    """
    x, config, rows = request.x, bench.config, {}
    causes = excluded(request.antennas, through)
    sent = [m for m in request.antennas if m not in causes]
    peaks = {m: float(np.abs(_dac(config, m, x[m], through)).max()) for m in sent}
    meter = Meter.sounded(bench, roster, peaks, calibration, request)
    for done, m in enumerate(sent):
        progress("measure", done, len(sent))
        try:
            rows[m] = meter.read(m, x[m], x[m], through)
        except UnobservedError as error:
            causes[m] = str(error)
    remarks = [*filter(None, [neighbours_left_out(calibration)]), *not_measured(causes)]
    return gather(rows, x.shape, request.channel, config.rf.sample_rate_hz), remarks


def excluded(antennas: list[int], through: Staged | None) -> dict[int, str]:
    """Those of the antennas that cannot be sent `through` a calibration, each with the cause."""
    gone = through.calibration.excluded if through else []
    return {m: "excluded from the calibration" for m in antennas if m in gone}


def not_measured(causes: Mapping[int, str]) -> list[str]:
    """A sentence for each cause by which antennas were left out."""
    return [
        f"{named(sorted(m for m in causes if causes[m] == cause))} could not be measured: {cause}"
        for cause in dict.fromkeys(causes.values())
    ]


def neighbours_left_out(calibration: Calibration | None) -> str:
    """What antennas that send alone do not show, if the calibration found waves; otherwise ""."""
    if not calibration or not (bounds := uncorrected_waves(calibration, [])):
        return ""
    return (
        "each antenna sent alone, so these figures leave out the waves that its neighbours drive "
        "into its amplifier. With all antennas sending at max_amplitude, the calibration has "
        f"{bounds.whole} if all those waves are corrected, and {bounds.left} if none is"
    )


def _dac(config: Config, antenna: int, x: Array, through: Staged | None) -> Array:
    """(N,) what the DAC gets. An antenna that is alone has no neighbour's wave or crosstalk."""
    if through:
        x = through.calibration.path.select([antenna]).run(x[None], cyclic=True)[0]
    return limit_magnitude(x, config.pilot.max_peak)


class UnobservedError(Exception):
    """No capture of an antenna could be used. Its text says why."""


@dataclass(frozen=True, eq=False)
class Meter:
    """Observes one antenna after another, at any level, through links that were sounded once.

    It takes captures of `length` samples and their guards, and undoes the receivers' flaws.
    spurs: by receiver, the frequencies of those that it has while nothing is sent.
    """

    bench: Bench
    model: ArrayModel
    observers: dict[int, list[Observer]]
    channel: Channel
    length: int
    spurs: dict[int, list[float]] = field(default_factory=dict)

    @classmethod
    def sounded(
        cls,
        bench: Bench,
        roster: Roster,
        peaks: Mapping[int, float],
        calibration: Calibration | None,
        request: Request,
    ) -> "Meter":
        """For waveforms as long as the request's, up to these DAC peaks by antenna."""
        model, observers = find_observers(bench, roster, peaks, calibration)
        period = request.x.shape[1]
        return cls(bench, model, observers, request.channel, period * -(-_CAPTURE // period))

    def read(
        self, m: int, x: Array, wanted: Array, through: Staged | None, limits: Array | None = None
    ) -> dict[str, Any]:
        """Send (N,) samples from antenna m alone, and `describe` its output against `wanted`.

        It adds the "power" received in the channel, divided by the links as they were sounded.
        So one antenna's readings share a scale. Raises `UnobservedError`.
        limits: as in `Average.is_enough`.
        """
        bench = self.bench
        if m not in self.observers:
            cause = bench.journal.excluded.get(m, "no other antenna receives the pilots")
            raise UnobservedError(cause)
        best = self.observers[m][: 2 * _OBSERVERS]  # the rest stand in for any that fail
        self._find_spurs([each.antenna for each in best])
        bench.cluster.transmit(through.checksum if through else "", x[None], bool(through), [m])
        try:
            seen, used, gain = self._average(x, wanted, best, limits)
        except UnobservedError as error:
            bench.cluster.mute()
            lost = bench.player.lost.get(self.model.roster.board[m])
            raise UnobservedError(lost or str(error)) from None
        bench.cluster.mute()
        dac = _dac(bench.config, m, x, through)
        flaws = _flaws(self.model, m, float(np.abs(dac).max()), used)
        responses = np.array([each.response(len(x)) for each in best])
        row = describe(x, wanted, dac, seen, flaws, responses, self.channel)
        return row | {"power": gain**2 * seen.channel_power(self.channel)}

    def _find_spurs(self, antennas: list[int]) -> None:
        """Call it while the array is muted."""
        if new := [m for m in antennas if m not in self.spurs]:
            for m, y in zip(new, self.bench.cluster.receive(self.length, new), strict=True):
                self.spurs[m] = spur_frequencies(y - np.complex64(self.model.front.rx_dc[m]))

    def _average(
        self, x: Array, wanted: Array, observers: list[Observer], limits: Array | None
    ) -> tuple[Average, dict[Observer, float], float]:
        """Capture what is on the air until its figures are clear.

        Also gives each observer's weight, and the gain from the average to the equalised captures.
        """
        totals, weights = np.zeros((2, len(x)), complex), np.zeros((2, len(x)))
        used: dict[Observer, float] = {}
        failures: Counter[Observer] = Counter()
        equalisers: dict[Observer, Array] = {}
        seen, reference, shrunk = None, None, 0.0
        cause = "every receiver within reach overloads; lower rx_gain_db"

        def aligned(observer: Observer, y: Array, reference: Array) -> Periods | None:
            if observer not in equalisers:
                equalisers[observer] = 1 / observer.response(self.length)
            rf, offset = self.bench.config.rf, float(observer.link["offset"])
            clock = offset, offset * rf.sample_rate_hz / rf.carrier_hz  # as if from one crystal
            return align(y, reference, equalisers[observer], clock, self.spurs[observer.antenna])

        for number in range(_ROUNDS):
            left = [each for each in observers if each in used or failures[each] < 4]
            if not left:
                break
            chosen = [e for e in left[:_OBSERVERS] if e.merit >= _WORTHWHILE * left[0].merit]
            taken = [(half, *pair) for half in (0, 1) for pair in self._take(chosen)]
            failures.update(observer for _, observer, y in taken if y is None)
            good = [(half, observer, y) for half, observer, y in taken if y is not None]
            if good and reference is None:
                cause = "the waveform is lost in the noise at every receiver"
                first = {k: p for k, (_, e, y) in enumerate(good[:3]) if (p := aligned(e, y, x))}
                if first:  # The least disturbed is spent, since it would show no noise of its own.
                    best = max(first, key=lambda k: first[k].weight.sum())
                    reference = first[best].total / first[best].weight
                    del good[best]
            for half, observer, y in good:
                if reference is not None and (found := aligned(observer, y, reference)):
                    totals[half] += found.total
                    weights[half] += found.weight
                    used[observer] = used.get(observer, 0.0) + float(found.weight.sum())
                    shrunk += float(found.weight.sum()) / found.gain
                else:
                    failures[observer] += 1
            if weights.all():
                seen = Average.of(totals, weights)
                reference = seen.mean
                if seen.is_enough(wanted, self.channel, 2 * (number + 1), limits):
                    break
        if not seen:
            raise UnobservedError(cause)
        return seen, used, sum(used.values()) / shrunk

    def _take(self, observers: list[Observer]) -> list[tuple[Observer, Array | None]]:
        """One capture by each, or None where it clipped, or compressed more than can be undone."""
        front, antennas = self.model.front, [each.antenna for each in observers]
        raw = self.bench.cluster.receive(self.length + 2 * GUARD, antennas)
        image, dc, kappa = (
            each[antennas].astype(np.complex64)
            for each in (front.rx_image, front.rx_dc, front.rx_compression)
        )
        y = cancel_image(correct_iq(raw, image, dc), front.rx_image_filter[antennas])
        lost = kappa[:, None] * (y.real**2 + y.imag**2)
        overloaded = np.abs(raw.view(np.float32)).max(axis=1) >= 1 - 1.5 * LSB
        overloaded |= np.abs(lost).max(axis=1) > MOST_COMPRESSION
        rows = zip(observers, y * (1 + lost), overloaded, strict=True)
        return [(observer, None if bad else row) for observer, row, bad in rows]


def _flaws(model: ArrayModel, antenna: int, peak: float, used: dict[Observer, float]) -> Flaws:
    """The observers' flaws at about twice their standard errors, weighted as their captures are."""
    kappa, leakage = np.abs(model.front.rx_compression), model.roster.leakage[:, antenna]
    table = []
    for each in used:
        lost = kappa[each.antenna] * (each.gain * peak) ** 2
        leaked = np.sqrt(leakage[each.antenna]) / each.gain
        table.append([np.sqrt(each.image_variance), 0.03 * lost, leaked, each.response_error])
    return Flaws(*2 * np.average(table, axis=0, weights=list(used.values())))
