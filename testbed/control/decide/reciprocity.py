"""Whether coefficients are known well enough, and what limits them."""

import numpy as np

from testbed.base.arrays import Array, amplitude, db
from testbed.base.numbers import beside
from testbed.config import Config
from testbed.config.procedure import Limits
from testbed.control import thresholds
from testbed.control.confidence import most_variance
from testbed.control.decide.verdict import Commit, Exclude, Fail, Forgo, Verdict
from testbed.control.findings import REMEDIES, finding, listing, named
from testbed.control.report import Finding, Report
from testbed.control.thresholds import BIAS_SIGMAS, WEAK_COUPLING_DB
from testbed.control.values import ArrayModel, Coefficients, Roster, Scatter, Traits

# For each effect that can limit reciprocity: its name, and the code of its remedy.
_EFFECTS = {
    "noise": ("receiver noise", "weak_links"),
    "wander": ("the wander of the PLLs' phase", "wander"),
    "room": ("time-varying multipath", "room"),
    "leakage": ("leakage within a board", "leakage"),
    "mismatch": ("crosstalk, or links that are not quite reciprocal", "bad_link"),
    "detuning": ("the offset between the boards' carriers", "clocks"),
}


def tolerance(limits: Limits) -> float:
    """The reciprocity limit as a relative error, or in radians."""
    return float(amplitude(limits.max_reciprocity_error_db))


def passes_needed(
    solved: Coefficients,
    passes: int,
    slots: int,
    limits: Limits,
    aim: tuple[float, int, int] = thresholds.USUAL_AIM,
) -> int:
    """How many passes in all, of `slots` each, bring the scatter well inside the limit.

    `aim` is as in `thresholds.USUAL_AIM`.
    """
    if not solved.reciprocal:
        return passes
    one_pass = passes * solved.uncertainty.scatter.max() / tolerance(limits) ** 2
    needed, wanted = one_pass * amplitude(np.r_[aim[0], thresholds.CHEAP_AIM_DB]) ** 2
    wanted *= most_variance(solved.scatter.freedom)  # a few passes can agree by chance
    needed = max(needed * (needed > 1.15 * passes), min(wanted, aim[1] // slots))
    first = aim[2] // slots
    most = first if passes < first else 4 * passes + 6
    return int(np.clip(np.ceil(needed), passes, min(most, thresholds.MOST_PASSES)))


def time_budget_s(solved: Coefficients, limits: Limits) -> float:
    """How long a measurement may take. The default is stretched rather than lose an antenna."""
    vague = thresholds.REAL_SIGMAS**2 * solved.uncertainty.scatter.max() > tolerance(limits) ** 2
    stretched = vague and "time_budget_s" not in limits.model_fields_set
    return limits.time_budget_s * (thresholds.LONGER_BUDGET if stretched else 1)


def brief_will_do(scatter: Scatter | None) -> bool:
    """Whether wander and multipath so outweigh noise that more captures help, but not longer."""
    if scatter is None:
        return False
    varying = scatter.wander + 2 * float(np.median(scatter.per_pass[0]))
    return varying > thresholds.WANDER_RULES * scatter.noise


def usable(solved: Coefficients, model: ArrayModel, config: Config, traits: Traits) -> Verdict:
    """Judge freshly solved coefficients. Where too few would be left, reciprocity is forgone."""
    roster, limit = model.roster, tolerance(config.limits)
    if config.calibration.separate_antennas:
        return forgo("not_reciprocal", "calibration.separate_antennas is set")
    if not solved.reciprocal:
        return NOT_RECIPROCAL
    if solved.miswired:
        reason = "its links are not reciprocal, as when TX and RX go to different antennas"
        return _few(dict.fromkeys(solved.miswired, ("ports", reason)), roster)
    if lone := [m for m in roster.usable if not solved.c[m]]:
        reason = _NO_PAIR if traits.all_links else "the paper's method needs its reference link"
        return _few(dict.fromkeys(lone, ("weak_links", reason)), roster)
    if config.calibration.common_trigger and (
        solved.delay_misfit > thresholds.TRIGGER_MISFIT
        or np.abs(solved.delays).max() > thresholds.MOST_DELAY
    ):
        return forgo("trigger", "Captures do not start together from slot to slot")
    uncertainty = solved.uncertainty
    assumed = thresholds.ASSUMED_BIAS * (roster.leakage_factor if roster.leakage_guessed else 1)
    most = np.maximum(uncertainty.measured / thresholds.MEASURED_BIAS, uncertainty.bias / assumed)
    biased = np.flatnonzero(most > limit**2)
    if len(biased) > thresholds.MOST_EXCLUDED * len(roster.usable):
        return _too_biased(solved, model)
    # A bias that the others nearly share is the board's, so no antenna goes for it. It is reported.
    biased = biased[uncertainty.bias[biased] > 2 * np.delete(uncertainty.bias, biased).max()]
    vague = np.flatnonzero(thresholds.SUSPECT_SIGMAS**2 * uncertainty.scatter > limit**2).tolist()
    weakest = min(roster.usable, key=solved.strength.__getitem__)
    if len(vague) > len(roster.usable) // 2 and weakest == solved.reference:
        typical = np.median(solved.strength[roster.usable])
        vague = [weakest] if solved.strength[weakest] < typical / 10 else vague
    worst = np.where(
        uncertainty.scatter > 0, uncertainty.scatter, np.median(uncertainty.scatter[roster.usable])
    )
    scatter, bias = solved.limiter
    reasons = {m: _reached(bias, model, [m], uncertainty.bias[m]) for m in biased.tolist()}
    reasons |= {
        m: _reached(scatter, model, [m], worst[m], thresholds.SUSPECT_SIGMAS) for m in vague
    }
    return _few(reasons, roster, len(roster.usable) // 2) if reasons else Commit()


def forgo(code: str, cause: str) -> Forgo:
    """The verdict that reciprocity cannot be had, for a `cause` that is a whole sentence."""
    rest = "Predistortion, image and carrier correction hold, but there is no reciprocity."
    return Forgo(finding(code, f"{cause}. {rest}", severity="error"))


NOT_RECIPROCAL = forgo(
    "not_reciprocal",
    "The links are not reciprocal, as with separate TX and RX antennas, or with crossed cables in "
    "a small array",
)
_NO_PAIR = "it has no usable link in both directions"


def _few(reasons: dict[int, tuple[str, str]], roster: Roster, most: float = np.inf) -> Verdict:
    """Exclude some antennas, unless they are more than `most` or fewer than two would be left."""
    if len(reasons) <= min(most, len(roster.usable) - 2):
        return Exclude(reasons)
    first = min(reasons)
    code, text = reasons[first]
    return forgo(
        code,
        f"{named(reasons).capitalize()} cannot be shown to meet limits.max_reciprocity_error_db "
        f"(antenna {first}: {text})",
    )


def _too_biased(solved: Coefficients, model: ArrayModel) -> Forgo:
    uncertainty = solved.uncertainty
    if solved.limiter[1] != "leakage" or uncertainty.measured.max() >= 0.01:
        if (weak := _weak_links(model, model.roster.usable)) is None:
            return NOT_RECIPROCAL
        return forgo("weak_links", f"The links disagree with each other, as they are {weak}")
    message = (
        f"Leakage within a board may leave an error of {db(uncertainty.bias.max()):.0f} dB, "
        "so there is no reciprocity. What leaks may bypass the amplifiers, so the "
        "predistortion and its figures are uncertain too. Are the antennas connected?"
    )
    return Forgo(finding("leakage", message, severity="error"))


def _weak_links(model: ArrayModel, antennas: list[int]) -> str | None:
    """Words for how weakly these antennas couple to their best neighbours, if they do weakly."""
    coupling = model.survey.gain**2 / model.roster.loop_gain * model.roster.present[:, None]
    coupling_db = float(db(np.median(coupling[:, antennas].max(axis=0))))
    return f"weak ({coupling_db:.0f} dB of coupling)" if coupling_db < WEAK_COUPLING_DB else None


def _limit(effect: str, model: ArrayModel, antennas: list[int]) -> tuple[str, str]:
    """An effect's name and the code of its remedy. Weak links make any effect large."""
    name, code = _EFFECTS[effect]
    if code != "leakage" and (weak := _weak_links(model, antennas)):
        return f"{name}, on links that are {weak}", "weak_links"
    return name, code


def _reached(
    effect: str, model: ArrayModel, antennas: list[int], variance: float, sigmas: float = 1.0
) -> tuple[str, str]:
    name, code = _limit(effect, model, antennas)
    uncertainty = f"{db(sigmas**2 * variance):.1f} dB at {sigmas:g} sigma"
    return code, f"its coefficient is uncertain by {uncertainty}, limited by {name}"


def agrees(own: Coefficients, solved: Coefficients, method: str, limits: Limits) -> Verdict:
    """Whether a method's coefficients lie within the limit of those that the links show."""
    error = np.abs(solved.c / np.where(own.c == 0, 1, own.c) - 1) * (solved.c != 0)
    if not len(wrong := np.flatnonzero(error > tolerance(limits))):
        return Commit()
    return Fail(
        f'the coefficients of method "{method}" leave {named(wrong)} a reciprocity error '
        f"of up to {db(error.max() ** 2):.1f} dB, and "
        f"limits.max_reciprocity_error_db is {limits.max_reciprocity_error_db:g}"
    )


def beyond_limit(errors: Array, limits: Limits) -> str:
    """The worst antenna and its figure, if one of (M,) mean square errors misses the limit."""
    worst, limit_db = int(errors.argmax()), limits.max_reciprocity_error_db
    if db(errors[worst]) <= limit_db:
        return ""
    shown = beside(db(errors[worst]), limit_db, digits=3)
    return (
        f"antenna {worst}: its reciprocity error is {shown} "
        f"dB, and limits.max_reciprocity_error_db is {limit_db:g}"
    )


def holding_back(model: ArrayModel, limits: Limits) -> Exclude:
    """Antennas that would make the others back off by more than `limits.max_backoff_db`.

    Every chain must send t ∝ r, so the one with the least reach sets the power of all.
    """
    assert model.coefficients
    usable, c = model.roster.usable, model.coefficients.c
    reach = np.array([model.chains[m].predistorter.limit * abs(c[m]) for m in usable])
    backoff_db = db((np.median(reach) / reach) ** 2)
    text = "its transmitter is weak or its receiver loud, so the other antennas would have to"
    return Exclude(
        {
            usable[k]: ("level", f"{text} back off by {backoff_db[k]:.0f} dB")
            for k in np.argsort(-backoff_db)[: len(usable) - 2]
            if backoff_db[k] > limits.max_backoff_db
        }
    )


def explain(
    config: Config, traits: Traits, model: ArrayModel, solved: Coefficients, offsets_hz: Array
) -> list[Finding]:
    """Why coefficients hold only in part, or less surely than the limit asks.

    `offsets_hz` are the differences in frequency between boards, where they are real.
    """
    if model.coefficients is None:
        return []
    found, limit, uncertainty = [], tolerance(config.limits), solved.uncertainty
    alone = [m for m in model.roster.usable if not solved.loop_closed[m]]
    cut_down = bool(model.roster.excluded) or len(solved.subarrays) > 1
    if alone and (traits.all_links or len(alone) == 2):
        message = (
            f"The coefficients of {named(alone)} rest on links that nothing checks: crossed "
            "cables, or separate TX and RX antennas, would not show."
        )
        found.append(finding("unchecked", message, alone, "warning" if cut_down else "info"))
    if solved.untimed and traits.corrects_delays:
        message = (
            f"The delay between the chains of {named(solved.untimed)} could not be measured, as "
            "no receiver heard them in one slot. The reciprocity error leaves it out."
        )
        found.append(finding("delay", message, solved.untimed, "warning"))
    if len(solved.odd):
        antennas = np.unique(solved.odd)
        message = f"{len(solved.odd)} link(s) among {named(antennas)} did not fit the rest."
        found.append(finding("bad_link", message, antennas))
    if len(biased := np.flatnonzero(uncertainty.bias > (limit / BIAS_SIGMAS) ** 2)):
        (name, code), worst = _EFFECTS[solved.limiter[1]], uncertainty.bias.argmax()
        assumed = uncertainty.measured[worst] < uncertainty.bias[worst] / 4
        source = {
            "leakage": f"calibration.board_leakage_db = {config.calibration.board_leakage_db:g}",
            "bad_link": "the chip's isolation and the ratio of its two drives",
            "clocks": "the links' ripple, along which the offset slides the band",
        }[code]
        message = (
            f"On {named(biased)}, {name} may leave a reciprocity error of "
            f"{db(uncertainty.bias[worst]):.0f} dB rms, which more passes cannot lessen. "
        )
        if not assumed:
            message += "That was measured from loops of links that do not close."
        elif code == "leakage" and model.roster.leakage_guessed:
            message += "That is assumed for a poor board, as nothing here can show this one's."
        elif code == "leakage" and (more_db := db(model.roster.leakage_factor)) > 1:
            message += f"The amplifiers' distortion showed {more_db:.0f} dB more than {source}."
        else:
            message += f"That is assumed from {source}, as the links cannot show it."
        found.append(finding(code, message, biased, "warning"))
    if len(solved.subarrays) > 1:
        message = (
            f"The array is in disconnected subarrays: {listing(solved.subarrays)}. "
            "Each is calibrated within itself; neither phase nor gain holds between them."
        )
        found.append(finding("split", message, severity="error"))
    if len(solved.groups) > len(solved.subarrays):
        apart_hz = np.abs(offsets_hz).max()
        cause = f"their oscillators are up to {apart_hz:.0f} Hz apart" if apart_hz > 2 else ""
        if not cause and (weak := _weak_links(model, model.roster.usable)):
            message = (
                f"Phase holds only within {listing(solved.groups)}: the links between them are so "
                f"{weak} that any echo turns their phase."
            )
            return [*found, finding("weak_links", message, severity="error")]
        message = (
            f"Phase holds only within {listing(solved.groups)}: "
            f"{cause or 'they drift against each other'}. "
            "Without a shared reference, t/r between boards turns at twice their frequency offset."
        )
        found.append(finding("clocks", message, severity="error"))
    if solved.reference != config.calibration.reference:
        message = f"The reference is antenna {solved.reference}, as the chosen one is excluded."
        found.append(finding("reference", message, [solved.reference], "info"))
    return found


def explain_bounds(report: Report, model: ArrayModel, limits: Limits) -> list[Finding]:
    """Antennas that are committed although their bound on reciprocity lies past the limit."""
    limit_db, solved = limits.max_reciprocity_error_db, model.coefficients
    bounds = {
        row.antenna: row.reciprocity_error.db for row in report.antennas if row.reciprocity_error
    }
    if not solved or not (past := [m for m, bound in bounds.items() if bound > limit_db]):
        return []
    worst, uncertainty = max(past, key=bounds.__getitem__), solved.uncertainty
    effect = solved.limiter[int(uncertainty.bias[worst] > uncertainty.scatter[worst])]
    name, code = _limit(effect, model, past)
    message = (
        f"The reciprocity error of {named(past)} may miss limits.max_reciprocity_error_db = "
        f"{limit_db:g}: it is only known to be at most {beside(bounds[worst], limit_db, digits=3)} "
        f"dB, limited by {name}."
    )
    found = finding("bound", message, past)
    found.remedy = REMEDIES[code]
    return [found]
