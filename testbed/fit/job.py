"""Fits the captures, finds the predistorter, and sums both up."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.base.arrays import Array, db, power
from testbed.base.errors import InputError
from testbed.dsp.spectrum import Channel, occupied_band
from testbed.fit import checks
from testbed.fit.alignment.pairing import at_output_rate, rate_ratio
from testbed.fit.fitting import Fit, fit_captures
from testbed.fit.predistortion import Prediction, Predistortion, predistort
from testbed.fit.readers.opendpd import read_data_set
from testbed.fit.selection import Capture, Side, loaded, select

_CROWDED = 1 / 3  # of the sample rate: a wider signal leaves no band for its regrowth
_POOR_DB = -15.0  # a model with a worse NMSE predicts nothing worth having


@dataclass(frozen=True, eq=False)
class Result:
    """A fit with all that is reported of it. Rates are in Hz, and None where nobody gave them.

    rate_hz: of the model and the predistorted waveform. splits: the NMSE in dB on a data set's
    other splits, which the fit never saw.
    """

    fit: Fit
    sent: Capture
    received: Capture
    rate_hz: float | None
    output_rate_hz: float | None
    channel: Channel
    predistortion: Predistortion | None
    splits: dict[str, float]
    notes: list[str]

    def summary(self) -> dict[str, Any]:
        """The figures, as `testbed fit --json` prints them."""
        fit, amplifier, found = self.fit, self.fit.amplifier, self.predistortion
        predicted = found and {
            "predicted": True,
            "kind": found.predistorter.kind,
            "back_off_db": -20 * math.log10(found.scale) + 0.0,
            "bandwidth": self.channel.width,
            "bandwidth_hz": self.rate_hz and self.rate_hz * self.channel.width,
            "input_aclr_db": found.input_aclr_db,
            "as_captured": _figures(found.captured),
            "backed_off": _figures(found.backed_off),
            "predistorted": _figures(found.predistorted),
            "least_aclr_db": found.least_aclr_db,
        }
        return {
            "version": 1,
            "outcome": "fitted",
            "model": fit.model,
            "terms": len(fit.terms),
            "memory": fit.memory,
            "ridge": fit.ridge,
            "nmse_db": amplifier.nmse_db,
            "splits_nmse_db": self.splits,
            "samples": int(fit.pair.used.sum()),
            "left_out": fit.pair.left_out(),
            "sample_rate_hz": self.rate_hz,
            "delay_samples": fit.delay_samples,
            "delay_in_model": amplifier.delay_samples == 0,
            "gain_db": 20 * math.log10(abs(amplifier.gain)),
            "phase_deg": math.degrees(cmath.phase(amplifier.gain)),
            "peak": amplifier.peak,
            **self._instruments(),
            "predistortion": predicted,
            "notes": self.notes,
        }

    def _instruments(self) -> dict[str, Any]:
        pair, output_hz = self.fit.pair, self.output_rate_hz
        found, level = pair.measurement, power(pair.y[pair.used])
        return {
            "output_rate_hz": output_hz,
            "input_centre_hz": self.sent.signal.centre_hz,
            "output_centre_hz": self.received.signal.centre_hz,
            "carrier_offset": found.carrier_offset,
            "carrier_offset_hz": output_hz and output_hz * found.carrier_offset,
            "clock_offset_ppm": 1e6 * found.clock_offset,
            "phase_wander_deg": found.wander_deg,
            "image_db": float(db(abs(found.image) ** 2)) if found.image else None,
            "dc": [found.dc.real, found.dc.imag],
            "dc_dbc": float(db(abs(found.dc) ** 2 / level)) if found.dc else None,
            "iq_swapped": found.iq_swapped,
        }


def run(
    sent: Side, received: Side, model: str, rate_hz: float | None, bandwidth_hz: float | None
) -> Result:
    """Fit two files, one file of two signals, or an OpenDPD folder given as both.

    rate_hz: the sample rate of whichever capture has none of its own.
    bandwidth_hz: the channel for ACLR and EVM; by default, the band that the input fills.
    """
    others: dict[str, tuple[Array, Array]] = {}
    if sent.path == received.path and sent.path.is_dir():
        pairs, stated_hz = read_data_set(sent.path)
        x, y = map(loaded, (sent, received), pairs.pop("train"))
        bandwidth_hz = bandwidth_hz or (stated_hz if x.rate_hz else None)
        for name, (a, b) in pairs.items():
            others[name] = a.load(checks.MAX_SAMPLES), b.load(checks.MAX_SAMPLES)
    else:
        x, y = select(sent, received)
    input_hz, output_hz = (_stated_rate(each, rate_hz) for each in (x, y))
    ratio, rate_hz = rate_ratio(input_hz, output_hz), input_hz or output_hz
    notes = x.notes + y.notes
    if bandwidth_hz and not rate_hz:
        raise InputError("--bandwidth needs the sample rate; give it with --sample-rate")

    names = str(sent.path), str(received.path)
    waveform = checks.checked(x.samples, names[0])
    if ratio != 1:
        faster = ratio > 1 and occupied_band(waveform)[1] > _CROWDED
        notes.append(_resampling_note(ratio, faster))
        if faster:
            waveform, ratio, rate_hz = at_output_rate(waveform, ratio), 1.0, output_hz
    centre, width = occupied_band(waveform)
    if bandwidth_hz and rate_hz and not 0 < (width := bandwidth_hz / rate_hz) <= 1:
        raise InputError(f"the bandwidth is more than the sample rate, {rate_hz / 1e6:.9g} MHz")
    channel = Channel(centre, width)

    fit = fit_captures(waveform, y.samples, model, names, ratio)
    notes += fit.amplifier.notes
    found = None
    if fit.amplifier.nmse_db < _POOR_DB:
        found = predistort(fit, waveform, channel)
    notes += _predistortion_notes(found, channel, waveform)
    splits = {name: _split_nmse_db(fit, name, *pair) for name, pair in others.items()}
    return Result(fit, x, y, rate_hz, output_hz or rate_hz, channel, found, splits, notes)


def _figures(prediction: Prediction) -> dict[str, float | None]:
    names = ("aclr_db", "evm_percent", "equalised_evm_percent", "power_db")
    return {name: getattr(prediction, name) for name in names}


def _stated_rate(capture: Capture, rate_hz: float | None) -> float | None:
    own = None if capture.side.rate_hz else capture.signal.sample_rate_hz
    if rate_hz and own and not math.isclose(own, rate_hz, rel_tol=1e-6):
        raise InputError(
            f"sample rates differ: {rate_hz / 1e6:.9g} MHz from --sample-rate and "
            f"{own / 1e6:.9g} MHz from {capture.side.path}; if the captures are at two rates, "
            "give --input-rate or --output-rate instead"
        )
    return capture.rate_hz or rate_hz


def _resampling_note(ratio: float, faster: bool) -> str:
    rates = f"the output's sample rate is {ratio:.6g} times the input's"
    if faster:
        return (
            f"{rates}; the input's is too low for the regrowth, so the model and the "
            "predistorted waveform are at the output's"
        )
    unseen = "; regrowth beyond the output's band was not seen" if ratio < 1 else ""
    return f"{rates}, and it was resampled{unseen}"


def _predistortion_notes(found: Predistortion | None, channel: Channel, x: Array) -> Iterator[str]:
    if found is None:
        yield "no predistorter was made from so poor a model"
        return
    if (beyond_db := db((np.abs(x).max() / found.peak) ** 2)) > 0.5:
        yield (
            f"the input's peak is {beyond_db:.1f} dB above any that could be fitted; the model "
            "saturates there, so it predicts too much distortion as captured, and the "
            "predistorter backs off further than it might"
        )
    if channel.width > _CROWDED:
        yield (
            f"the signal fills {channel.width:.0%} of the sample rate, so there is no ACLR, and "
            "little bandwidth for predistortion; capture at five times its bandwidth"
        )
    own_db, reached_db = found.input_aclr_db, found.predistorted.aclr_db
    if own_db and reached_db and own_db < min(reached_db + 4, 60):
        yield f"the input's own ACLR is only {own_db:.1f} dB, which no predistorter betters"


def _split_nmse_db(fit: Fit, name: str, x: Array, y: Array) -> float:
    """The model's NMSE on one split, with no alignment, as OpenDPD scores it."""
    checks.require_finite(y, f"the {name} output")
    if len(x) != len(y) or not y.any():
        raise InputError(f"the {name} split has {len(x)} samples in, and {len(y)} or zeros out")
    return float(db(power(fit.amplifier(x) - y) / power(y)))
