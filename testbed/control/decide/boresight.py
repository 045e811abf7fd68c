"""Which of two boresights to use, and what a report says of one."""

import numpy as np

from testbed.calibration import Calibration
from testbed.calibration.boresight import Boresight
from testbed.control import thresholds
from testbed.control.findings import finding, named
from testbed.control.report import Finding


def differs(old: Boresight | None, new: Boresight | None) -> bool:
    """Whether `new` should take the place of `old`: its verdict differs, or its gains do."""
    if not old or not new or old.stale or new.stale:
        return (old and old.stale) != (new and new.stale)
    known = new.response != 0
    if not np.allclose(old.places, new.places) or (known & (old.response == 0)).any():
        return True
    ratio = new.rx_gain[known] / old.rx_gain[known]
    step = np.abs(np.log(ratio / ratio.mean()))
    noise = thresholds.REAL_SIGMAS * np.hypot(old.error, new.error)[known] / 2**0.5
    return bool(np.any(step > np.maximum(noise, thresholds.BORESIGHT_DRIFT)))


def better(stored: Boresight | None, seen: Boresight | None) -> Boresight | None:
    """Of two boresights that agree, the one that is known more closely."""
    if stored and seen and not differs(stored, seen) and stored.error.sum() < seen.error.sum():
        return stored
    return seen


def on_one_clock(calibration: Calibration) -> bool:
    """Whether phase holds between all usable antennas. Without reciprocity, the survey tells."""
    if calibration.reciprocal or "clock" not in calibration.survey:
        return len(calibration.coherent_groups) == 1 or not calibration.reciprocal
    return len(set(calibration.survey["clock"][calibration.reciprocity != 0])) == 1


def explain(boresight: Boresight, usable: list[int], done: str) -> list[Finding]:
    """What a report says of a boresight that was `done`, such as "restored from the coupling"."""
    if boresight.stale:
        return [finding("stale_boresight", f"The boresight is stale: {boresight.stale}.")]
    error_deg = np.degrees(boresight.error.max()) / 2**0.5
    message = (
        f"The boresight was {done}. Each phase has a standard error of {error_deg:.1f}° or less."
    )
    findings = [finding("boresight", message, severity="info")]
    if unknown := [m for m in usable if not boresight.response[m]]:
        message = (
            f"The boresight does not cover {named(unknown)}, which beams and bearings leave out."
        )
        findings.append(finding("stale_boresight", message, unknown))
    return findings
