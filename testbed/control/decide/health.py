"""Which antennas and boards are out, and why."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from testbed.base.arrays import Array, db
from testbed.config import Config
from testbed.control import thresholds
from testbed.control.decide.verdict import Exclude
from testbed.control.findings import finding, named
from testbed.control.report import Finding
from testbed.control.thresholds import MOST_COMPRESSION
from testbed.control.values import ArrayModel, Roster, Sounding
from testbed.dsp.separate import Trouble

_OVERLOADED = 16  # beside `Trouble`: a receiver compressed by more than can be undone


def lost(roster: Roster, boards: Mapping[int, str]) -> Exclude:
    """The antennas of boards that have dropped out."""
    return Exclude(
        {m: ("board", boards[b]) for m in roster.usable if (b := roster.board[m]) in boards}
    )


def unheard(soundings: Sequence[Sounding], model: ArrayModel, receivers: bool = True) -> Exclude:
    """Antennas that transmitted and had no usable link outward, or with `receivers` none inward."""
    roster, kappa = model.roster, model.front.rx_compression
    tx_slot, outward, inward = np.zeros((3, roster.antennas), bool)
    for sounding in soundings:
        links = sounding.links[sounding.sound(kappa)[sounding.row]]
        links = links[(links["rx"] != links["tx"]) & roster.present[links["rx"]]]
        tx_slot |= sounding.tx_slot >= 0
        outward[links["tx"]] = True
        inward[links["rx"][roster.present[links["tx"]]]] = True
    silent = [m for m in roster.usable if tx_slot[m] and not outward[m]]
    deaf = [m for m in roster.usable if receivers and not inward[m] and m not in silent]
    if len(roster.usable) - len(silent) < 2:  # with nobody left to hear, nobody is deaf
        deaf = []
    return Exclude(
        {m: _cause(soundings, kappa, m, True, not inward[m] and receivers) for m in silent}
        | {m: _cause(soundings, kappa, m, False, True) for m in deaf}
    )


def unobserved(antennas: Iterable[int], sounding: Sounding, model: ArrayModel) -> Exclude:
    """Why no receiver could observe the amplifiers of these antennas."""
    causes = unheard([sounding], model, receivers=False).reasons
    weak = "weak_links", "no receiver could measure it"
    return Exclude({m: causes.get(m, weak) for m in antennas})


def _cause(
    soundings: Sequence[Sounding], kappa: Array, antenna: int, transmitting: bool, deaf: bool
) -> tuple[str, str]:
    """Why an antenna has no usable link in one direction, from the troubles of the captures."""
    parts = []
    for each in soundings:
        own, transmitting_slot = (
            each.receivers["antenna"] == antenna,
            each.slot == each.tx_slot[antenna],
        )
        alone = np.count_nonzero(each.tx_slot == each.tx_slot[antenna]) == 1
        rows = ~own & transmitting_slot if transmitting else own & ~(transmitting_slot & alone)
        overloaded = each.compression(kappa) > MOST_COMPRESSION
        parts.append((each.receivers["trouble"] | _OVERLOADED * overloaded)[rows])
    troubles = np.concatenate(parts)
    who = "every receiver that hears it" if transmitting else "its receiver"
    for flag, code, text in (
        (Trouble.SLIPPED, "dropped_samples", "loses samples in every capture"),
        (Trouble.CLIPPED, "clipping_rx", "clips"),
        (_OVERLOADED, "compressing_rx", "compresses"),
        (Trouble.BURST, "interferer", "is drowned by interference"),
    ):
        marked = troubles & flag > 0
        if marked.any() and (marked.all() or (not transmitting and flag != Trouble.BURST)):
            return code, f"{who} {text}"
    if not transmitting:
        return "dead_rx", "its receiver hears nothing"
    return "dead_tx", "no other antenna hears it" + (", and it hears none" if deaf else "")


def faint(snr: Array, model: ArrayModel, levels: Mapping[int, float]) -> list[int]:
    """Antennas whose pilot would be heard better if louder, and would clip nobody who hears it."""
    loudest = model.survey.gain.max(axis=0)
    return [
        m
        for m, level in levels.items()
        if snr[m] < thresholds.CLEAR_SNR and level * loudest[m] < thresholds.LOUD_PEAK
    ]


def compression_depth(model: ArrayModel, kappa: Array, drives: Mapping[int, float]) -> Array:
    """(M,) the share of its gain that each receiver loses on its loudest link."""
    peaks = (model.survey.gain[:, list(drives)] * list(drives.values())).max(axis=1)
    return np.abs(kappa) * np.minimum(peaks, 1) ** 2


def explain_drives(
    config: Config, model: ArrayModel, drives: Mapping[int, float], limited: Sequence[int]
) -> list[Finding]:
    """Remarks on receivers that compress, and on amplifiers that take less than the full drive."""
    found, depth = [], compression_depth(model, model.front.rx_compression, drives)
    for rx in [m for m in model.roster.usable if depth[m] > thresholds.COMPRESSION_NOTED]:
        message = (
            f"Antenna {rx}'s receiver compresses by about {db((1 + depth[rx]) ** 2):.1f} dB on its "
            "loudest link; that was undone, and the worst links were sounded lower or left out."
        )
        found.append(finding("compressing_rx", message, [rx]))
    for tx in limited:
        message = (
            f"Antenna {tx} was sounded only up to {drives[tx]:.2f} of full scale, because every "
            "receiver that hears it overloads beyond that."
        )
        found.append(finding("clipping_rx", message, [tx]))
    ceiling = config.pilot.max_peak
    hot = [
        m for m, top in drives.items() if top < ceiling / thresholds.OVERDRIVE and m not in limited
    ]
    if hot:
        margin_db = db((ceiling / max(drives[m] for m in hot)) ** 2)
        message = (
            f"On {named(hot)}, the amplifier saturates {margin_db:.0f} dB or more below the "
            "pilots' ceiling, so the DAC's rounding and carrier leakage limit its linearity."
        )
        found.append(finding("overdrive", message, hot))
    gain = model.survey.gain[:, list(drives)] * list(drives.values())
    if loud := [m for m in model.roster.usable if gain[m].max() > 1.15]:
        message = f"At full drive {named(loud)} would clip; such links were sounded lower."
        found.append(finding("clipping_rx", message, loud))
    return found


def explain_troubles(
    captures: Mapping[int, int], troubles: Mapping[tuple[Trouble, int], int]
) -> list[Finding]:
    """What was taken again, dropped or left out. Bursts that were dropped are only remarked on."""
    found = []
    for flag, code, text in (
        (Trouble.CLIPPED, "clipping_rx", "clipped; those links were sounded lower or left out"),
        (Trouble.SLIPPED, "dropped_samples", "lost samples; those were taken again or left out"),
        (Trouble.BURST, "interferer", "held a burst, which was dropped"),
    ):
        counts = {antenna: count for (kind, antenna), count in troubles.items() if kind == flag}
        if counts:
            count, total = sum(counts.values()), sum(captures[antenna] for antenna in counts)
            message = f"{count} of {total} captures by {named(counts)} {text}."
            mild = flag == Trouble.BURST and count < total / 2
            found.append(finding(code, message, sorted(counts), "info" if mild else "warning"))
    return found


def explain_volatile(boards: Sequence[int]) -> list[Finding]:
    """For radios that draw new phases whenever they are opened."""
    message = (
        f"Opening {named(boards, 'board')} draws new phases, so the coefficients hold only until "
        "this program ends."
    )
    return [finding("volatile", message, severity="info")] if boards else []
