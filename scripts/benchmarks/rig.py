"""A simulated array on a driven clock, with its controller and its truth."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.base.clock import ManualClock
from testbed.config import Fault, parse_config
from testbed.service.opening import open_session, simulated
from testbed.session.session import Session
from testbed.sim.air import Air
from testbed.sim.truth import Judgement, Truth

Row = tuple[str, str, str, bool | None]  # what, measured, target, met
EXAMPLES = Path(__file__).parents[2] / "hw_configs"


@dataclass
class Rig:
    air: Air
    session: Session

    def inject(self, kind: str, **fields: Any) -> None:
        self.air.inject(Fault(kind=kind, **fields))

    def inject_at(self, stage: str, slot: int, kind: str, **fields: Any) -> None:
        """Inject once, when a stage reaches that slot or ends."""
        before, waiting = self.session.progress, [kind]

        def progress(now: str, done: int, total: int) -> None:
            before(now, done, total)
            if waiting and now == stage and done >= min(slot, total):
                self.inject(waiting.pop(), **fields)

        self.session.progress = progress

    def judge(self, peak: float | None = None) -> Judgement:
        """The calibration that is active in the state folder, against the truth."""
        return Truth(self.air).judge(self.session.state.load(), peak)


@contextmanager
def rig(*channels: int, state: Path | None = None, **sections: Any) -> Iterator[Rig]:
    """One simulated board for each count of channels."""
    boards = [{"kind": "sim", "channels": count} for count in channels]
    config, clock = parse_config({"board": boards, **sections}, EXAMPLES), ManualClock()
    air = Air(config, clock)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_session(config, state or Path(folder), clock, simulated(air)) as session,
    ):
        yield Rig(air, session)
