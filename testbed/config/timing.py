"""The `[timing]` section: how boards come to share one time base."""

from pydantic import Field

from testbed.config.fields import Seconds, Section


class Timing(Section):
    """Without a trigger, aligned boards stream without a break or use their timestamps."""

    # The Pluto whose pin L10P is wired to pin L12N of every other. None: there is no such wire.
    trigger_board: int | None = Field(None, ge=0)
    align_streams: bool = False  # whether the daemon aligns users' ZMQ streams across boards
    check_s: Seconds = Field(2.0, ge=0.1, le=3600)  # between checks from the air

    def check_fits(self, boards: int) -> None:
        """Raise `ValueError` unless the section suits an array of this many boards."""
        if self.trigger_board is not None and self.trigger_board >= boards:
            raise ValueError(f"timing.trigger_board must be 0 to {boards - 1}")
        if self.trigger_board is not None and self.align_streams:
            raise ValueError(
                "the trigger aligns repeated waveforms and captures, not streams; "
                "remove timing.trigger_board or timing.align_streams"
            )
