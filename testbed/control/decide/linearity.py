"""Whether the figures of a calibration meet the user's limits, and beat what was there before."""

from collections.abc import Mapping

import numpy as np

from testbed.base.arrays import db
from testbed.base.numbers import beside
from testbed.config import Config
from testbed.config.procedure import Limits
from testbed.control import thresholds
from testbed.control.decide.verdict import Commit, Exclude, Fail, Verdict
from testbed.control.findings import REMEDIES, finding, named
from testbed.control.report import AntennaReport, Finding, Report
from testbed.control.values import Quality, Roster


def beyond_limits(row: AntennaReport, limits: Limits, bounds: bool = False) -> str:
    """Which limit an antenna is measured to miss, or "".

    With `bounds`, linearity that is at the measurement floor has to meet its limit too.
    """
    if not row.nmse_after or not row.aclr_after:
        return "no receiver could measure it" if bounds else ""
    for name, figure, key, sign, bound in (
        ("NMSE", row.nmse_after, "max_nmse_db", 1, bounds and not _vague_image(row, limits)),
        ("ACLR", row.aclr_after, "min_aclr_db", -1, bounds),
        ("reciprocity error", row.reciprocity_error, "max_reciprocity_error_db", 1, False),
    ):
        limit = getattr(limits, key)
        if figure and (bound or figure.resolved) and sign * (figure.measured_db - limit) > 0:
            floor = "" if figure.resolved else " at the measurement floor"
            value = beside(figure.measured_db, limit, digits=3)
            return f"its {name} is {value} dB{floor}, and limits.{key} is {limit:g}"
    return ""


def first_failure(report: Report, usable: list[int], limits: Limits, bounds: bool = False) -> str:
    """The first antenna that misses a limit and why, or "". `bounds` is as in `beyond_limits`."""
    reasons = ((m, beyond_limits(report.antennas[m], limits, bounds)) for m in usable)
    return next((f"antenna {m}: {reason}" for m, reason in reasons if reason), "")


def _vague_image(row: AntennaReport, limits: Limits) -> bool:
    """Whether only an image too uncertain to resolve takes the bound on NMSE beyond the limit."""
    nmse, image = row.nmse_after, row.mean_image_after
    if not nmse or not image or nmse.resolved or image.resolved:
        return False
    whole, part, limit = (10 ** (x / 10) for x in (nmse.db, image.db, limits.max_nmse_db))
    return bool(whole - part < limit < whole)


def explain(report: Report, roster: Roster, config: Config) -> list[Finding]:
    """What the figures of linearity in a report leave out."""
    images = explain_images(report, roster.usable, config.limits)
    thin = explain_margins(report, roster.usable, config.limits)
    return images + thin + explain_single_receiver(roster) + explain_width(config.pilot.occupancy)


def explain_margins(report: Report, usable: list[int], limits: Limits) -> list[Finding]:
    """Antennas whose measured NMSE or ACLR meets its limit narrowly, or whose bound does not."""
    found = []
    for name, field, key, sign in (
        ("NMSE", "nmse_after", "max_nmse_db", 1),
        ("ACLR", "aclr_after", "min_aclr_db", -1),
    ):
        limit = getattr(limits, key)
        figures = {m: getattr(report.antennas[m], field) for m in usable}
        margins = {
            m: sign * (limit - f.measured_db) for m, f in figures.items() if f and f.resolved
        }
        near = {
            m: max(thresholds.THIN_MARGIN_DB, abs(f.db - f.measured_db))
            for m, f in figures.items()
            if f
        }
        if thin := [m for m in margins if 0 <= margins[m] < near[m]]:
            message = (
                f"The {name} of {named(thin)} meets limits.{key} = {limit:g} by as little as "
                f"{min(margins[m] for m in thin):.1f} dB, so a later check or run may miss it."
            )
            found.append(finding("margin", message, thin))
    return found


def explain_images(report: Report, usable: list[int], limits: Limits) -> list[Finding]:
    """Antennas that are committed although their NMSE could not be shown to meet the limit."""
    if not (vague := [m for m in usable if _vague_image(report.antennas[m], limits)]):
        return []
    message = (
        f"The NMSE of {named(vague)} may miss limits.max_nmse_db = {limits.max_nmse_db:g}. Its "
        "distortion meets it, but too few links separate its TX image from the receivers' images."
    )
    return [finding("image", message, vague)]


def repeats_needed(figures: Mapping[int, Quality], repeats: int, limits: Limits) -> int:
    """How many repeats in all bring the measurement floor well below the limits."""
    aim_db = min(limits.max_nmse_db, -limits.min_aclr_db) - thresholds.FLOOR_MARGIN_DB
    floor = max((found.floor / 2 for found in figures.values()), default=0)
    return int(min(np.ceil(repeats * floor / 10 ** (aim_db / 10)), thresholds.MOST_REPEATS))


def harmed(after: Mapping[int, Quality], before: Mapping[int, Quality]) -> list[int]:
    """Antennas on which predistortion is measurably worse than none, at equal output power."""
    return [
        m
        for m in after.keys() & before.keys()
        for new, old in (
            (after[m].distortion, before[m].distortion),
            (after[m].leakage, before[m].leakage),
        )
        if not new.at_floor and new.db > old.db + thresholds.HARMFUL_DB
    ]


def judge(report: Report, usable: list[int], limits: Limits) -> Verdict:
    """A few antennas beyond the limits are left out. More than a quarter fail the calibration."""
    reasons = {m: beyond_limits(report.antennas[m], limits, bounds=True) for m in usable}
    failures = {m: reason for m, reason in reasons.items() if reason}
    if len(failures) > thresholds.MOST_EXCLUDED * len(usable):
        first = next(iter(failures))
        return Fail(
            f"{named(failures)} failed verification (antenna {first}: {failures[first]}). "
            + REMEDIES["weak_links" if "floor" in failures[first] else "limits"]
        )
    return Exclude({m: ("limits", why) for m, why in failures.items()}) if failures else Commit()


def only_reciprocity(report: Report, usable: list[int], limits: Limits) -> str:
    """If `judge` would not fail the chains' linearity alone: how reciprocity failed. Else ""."""
    linear = limits.model_copy(update={"max_reciprocity_error_db": np.inf})
    if isinstance(judge(report, usable, linear), Fail):
        return ""
    failed = [m for m in usable if not beyond_limits(report.antennas[m], linear, True)]
    return f"Verification failed ({first_failure(report, failed, limits)})"


def regression(
    new: Mapping[int, Quality], old: Mapping[int, Quality], number: int | None, limits: Limits
) -> Verdict:
    """Compare with the LUTs of calibration `number` as they perform now, on average."""
    pairs = [(new[m].distortion, old[m].distortion) for m in new.keys() & old.keys()]
    loss_db = np.mean(
        [0 if ours.at_floor else ours.db - theirs.db for ours, theirs in pairs] or [0]
    )
    if loss_db <= limits.max_regression_db:
        return Commit()
    return Fail(
        f"the new calibration's NMSE is {loss_db:.1f} dB worse than that of "
        f"calibration {number}. {REMEDIES['regression']}"
    )


def explain_single_receiver(roster: Roster) -> list[Finding]:
    """Two antennas that cannot hear themselves have nothing to check each other's receiver by."""
    if not (deaf := roster.unchecked_receivers):
        return []
    message = (
        f"One receiver alone measured {named(deaf)}. If it compresses in a way that less RX gain "
        "does not show, that was taken for the amplifier's distortion, and these figures miss it."
    )
    return [finding("one_listener", message, deaf, "info")]


def explain_width(occupancy: float) -> list[Finding]:
    """For a wide band: how much of the third-order distortion lies within the sample rate.

    Its spectrum is the band's convolved with itself twice, so the share beyond half the rate is
    (3/2 − 1/(2 occupancy))³ / 3.
    """
    beyond = max(1.5 - 0.5 / occupancy, 0) ** 3 / 3
    if beyond < 1e-3:
        return []
    message = (
        f"At this width, {1 - beyond:.0%} of an amplifier's third-order distortion lies within the "
        f"sample rate. The rest, {-db(beyond):.0f} dB below the whole, is out of any "
        "predistorter's reach and out of these figures; ACLR counts the part of each adjacent "
        "channel that fits."
    )
    return [finding("wide", message, severity="info")]
