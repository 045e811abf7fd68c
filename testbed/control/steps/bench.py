"""What a step works with. Nothing here holds an estimate: those pass from step to step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.base.clock import Clock
from testbed.base.errors import CalibrationError, RadioError
from testbed.calibration import Calibration
from testbed.config import Config
from testbed.control.decide import exchange, health
from testbed.control.decide.verdict import Exclude, Fail, Verdict
from testbed.control.estimate import coupling
from testbed.control.findings import REMEDIES, finding, named
from testbed.control.report import Finding
from testbed.control.sounding.plan import Planner
from testbed.control.sounding.player import Player, Tap
from testbed.control.thresholds import USUAL_AIM
from testbed.control.values import ArrayModel, Plan, Reception, Roster, Sounding, Traits
from testbed.dsp.separate import Trouble
from testbed.node.cluster import Cluster
from testbed.store.recording import Captured, Recorder


@dataclass(frozen=True)
class Journal:
    """The findings and exclusions of a run, kept for its report however it ends.

    links: the run's last model and its passes over the links, once it has `heard` them.
    """

    findings: list[Finding] = field(default_factory=list)
    excluded: dict[int, str] = field(default_factory=dict)
    links: list[tuple[ArrayModel, list[Sounding]]] = field(default_factory=list)

    def heard(self, model: ArrayModel, soundings: Iterable[Sounding]) -> None:
        """Keep the passes over the links since phase last changed, in place of earlier ones."""
        self.links[:] = [(model, list(soundings))]

    def note(self, findings: Iterable[Finding]) -> None:
        """Add the findings that are new."""
        for found in findings:
            if found not in self.findings:
                self.findings.append(found)

    def withdraw(self, outdated: Callable[[Finding], bool]) -> None:
        """Remove the findings that a later step has made `outdated`."""
        self.findings[:] = [found for found in self.findings if not outdated(found)]

    def exclude(self, roster: Roster, verdict: Exclude) -> Roster:
        """The roster without those antennas. Raises if fewer than two are left."""
        causes: dict[tuple[str, str], list[int]] = {}
        for antenna, cause in verdict.reasons.items():
            if antenna not in roster.excluded:
                causes.setdefault(cause, []).append(antenna)
        for (code, reason), antennas in causes.items():
            self.excluded.update(dict.fromkeys(antennas, reason))
            for part in [antennas] if code == "board" else [[m] for m in antennas]:
                message = (
                    f"{named(part).capitalize()} {'are' if part[1:] else 'is'} excluded: {reason}."
                )
                self.note([finding(code, message, part, "error")])
        roster = roster.without({m: reason for m, (_, reason) in verdict.reasons.items()})
        if causes and len(roster.usable) < 2:
            (code, reason), antennas = max(causes.items(), key=lambda item: len(item[1]))
            if code == "board":
                raise RadioError(reason)
            raise CalibrationError(
                f"fewer than two antennas are usable; {named(antennas)}: {reason}. {REMEDIES[code]}"
            )
        return roster

    def obey(self, model: ArrayModel, verdict: Verdict) -> ArrayModel:
        """The model after a verdict. `Fail` raises."""
        if isinstance(verdict, Fail):
            raise CalibrationError(verdict.reason)
        if isinstance(verdict, Exclude) and verdict.reasons:
            return replace(model, roster=self.exclude(model.roster, verdict))
        return model


@dataclass(frozen=True)
class Staged:
    """A calibration that every node holds, and the checksum by which they know it."""

    calibration: Calibration
    checksum: str

    def peaks(self, antennas: Iterable[int]) -> dict[int, float]:
        """About the peak that each antenna radiates at `max_amplitude`, on its DAC's scale."""
        sizes = self.calibration.max_amplitude * np.abs(self.calibration.weights)
        return {m: float(sizes[m]) for m in antennas}

    def carrying(self, plan: Plan, antennas: Iterable[int]) -> Plan:
        """The same pass, with these antennas' samples sent through the calibration."""
        weights = self.calibration.weights
        return replace(plan, checksum=self.checksum, through=frozenset(antennas), weights=weights)


@dataclass(frozen=True)
class Desk:
    """What it takes to solve, with no radio: the settings, the method's traits and a journal."""

    config: Config
    traits: Traits = field(default_factory=Traits)
    journal: Journal = field(default_factory=Journal)


@dataclass(frozen=True, kw_only=True)
class Bench(Desk):
    """And what it takes to sound: the nodes, the clock, the pilots' generator and a recorder."""

    cluster: Cluster
    player: Player
    clock: Clock
    rng: np.random.Generator
    recorder: Recorder | None = None
    aim: tuple[float, int, int] = USUAL_AIM  # of its passes over the links
    buffers: exchange.Buffers = field(default_factory=dict)  # that two-channel chips have sent

    def stage(self, calibration: Calibration) -> Staged:
        """Put a calibration on every node, beside the active one."""
        return Staged(calibration, self.cluster.stage(calibration))

    def planner(self, model: ArrayModel) -> Planner:
        """A planner for the array as `model` has it."""
        return Planner(self.config, model, self.rng, self.traits)

    def sound(
        self, plan: Plan, model: ArrayModel, tap: Tap | None = None
    ) -> tuple[ArrayModel, Sounding]:
        """Play a plan, and record it if asked to. Boards that drop out leave the model."""
        taps = [tap] if tap else []
        if self.recorder:
            taps.append(_recording(self.recorder, plan, model, self.clock))
        sounding = self.player.play(plan, model, taps)
        buffers = exchange.with_sounding(self.buffers, self.config, model.roster, plan, sounding)
        left = self.without_lost(model, exchange.exchanged(self.buffers, buffers))
        self.buffers.update(buffers)
        return left, sounding

    def without_lost(self, model: ArrayModel, also: Verdict | None = None) -> ArrayModel:
        """The model without the boards that have dropped out, and after another verdict `also`."""
        left = self.journal.obey(model, health.lost(model.roster, self.player.lost))
        left = self.journal.obey(left, also) if also else left
        if left.roster.usable != model.roster.usable:
            # A board that was lost while it sent stays unmuted, and its carrier adds to the DC.
            dc = coupling.silence(self.player.capture_silence(4), model.roster.antennas)[0]
            left = replace(left, front=replace(left.front, rx_dc=dc))
        return left


def _recording(recorder: Recorder, plan: Plan, model: ArrayModel, clock: Clock) -> Tap:
    sweep = recorder.begin()

    def add(slot: int, heard: Reception) -> None:
        links, kappa = heard.links, model.front.rx_compression[heard.links["rx"]]
        captured = Captured(
            stage=plan.stage,
            sweep=sweep,
            time_s=clock.now(),
            tx=heard.tx,
            quieter=plan.scale < 1,
            x=heard.x,
            sent=heard.sent,
            rx=links["rx"],
            trouble=heard.receivers["trouble"] | np.where(links["phased"], 0, Trouble.UNHEARD),
            offset=links["offset"],
            delay=links["delay"],
            peak=heard.receivers["peak"],
            kappa=0 * kappa,  # it is undone here, where the sum of all pilots is known
            mean=heard.spectra[:, 0] + kappa[:, None] * heard.spectra[:, 2],
            null=heard.spectra[:, 1],
            slot=slot,
            period=plan.combs.period,
        )
        recorder.add(captured)

    return add
