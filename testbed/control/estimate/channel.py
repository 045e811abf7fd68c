"""The channel of a user's waveform and its two neighbours, in which ACLR and EVM are counted."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.config import Config

_NARROWEST, _WIDEST = 0.01, 0.8  # of the sample rate
_SLACK = 1e-9  # of rounding, in a share of the sample rate


@dataclass(frozen=True)
class Channel:
    """A channel on the carrier, and one as wide on either side, as shares of the sample rate.

    spacing: from centre to centre, which is `width` if they touch.
    """

    width: float
    spacing: float

    @classmethod
    def checked(
        cls, config: Config, occupancy: Any = None, width_hz: Any = None, spacing_hz: Any = None
    ) -> "Channel":
        """Raises `InputError` if there is no such channel. One that is given in Hz must `fit`."""
        rate = config.rf.sample_rate_hz
        if width_hz is None:
            width = config.pilot.occupancy if occupancy is None else occupancy
            if not isinstance(width, float | np.floating) or not _NARROWEST <= width <= _WIDEST:
                raise InputError(
                    f"occupancy is the channel's share of the sample rate, from {_NARROWEST} to "
                    f"{_WIDEST}, not {width!r:.40}"
                )
        elif occupancy is not None:
            raise InputError("give the channel's width in Hz or as an occupancy, but not both")
        elif (width := _hertz("width", width_hz) / rate) < _NARROWEST - _SLACK:
            raise InputError(
                f"the channel's width is in Hz, and at least {_NARROWEST * rate:.0f} at "
                f"{rate / 1e6:g} MS/s, not {width_hz:g}"
            )
        spacing = width if spacing_hz is None else _hertz("spacing", spacing_hz) / rate
        if spacing < width - _SLACK:
            raise InputError(
                f"the channels' spacing is in Hz from centre to centre, so at least their width of "
                f"{width * rate:.0f}, not {spacing_hz:g}"
            )
        channel = cls(float(width), float(spacing))
        if width_hz is not None or spacing_hz is not None:
            channel.require_fit(rate)
        return channel

    @property
    def reach(self) -> float:
        """From the carrier to the far edge of an adjacent channel."""
        return self.spacing + self.width / 2

    @property
    def fits(self) -> bool:
        """Whether the adjacent channels lie wholly within the sample rate."""
        return self.reach <= 0.5 + _SLACK

    def require_fit(self, rate_hz: float) -> None:
        """Raise `InputError` unless it `fits`."""
        if not self.fits:
            raise InputError(
                f"{self.in_words(rate_hz)} do not fit in {rate_hz / 1e6:g} MS/s: the adjacent ones "
                f"need rf.sample_rate_hz of at least {2 * self.reach * rate_hz / 1e6:.6g} MS/s"
            )

    def in_words(self, rate_hz: float) -> str:
        """Such as "channels of 4.5 MHz at a spacing of 5 MHz"."""
        width, spacing = (f"{each * rate_hz / 1e6:.4g} MHz" for each in (self.width, self.spacing))
        return f"channels of {width}" + f" at a spacing of {spacing}" * (spacing != width)

    def powers(self, y: Array) -> Array:
        """(3,) the power of a cyclic signal in the lower adjacent, main and upper adjacent channel.

        The filters are rectangular. Where an adjacent channel reaches past half the sample rate,
        the part that fits stands for all of it.
        """
        density = np.abs(fft.fft(y, norm="forward")).astype(float) ** 2
        return np.asarray(_weights(self, len(y)) @ density)


@lru_cache(maxsize=4)
def _weights(channel: Channel, length: int) -> Array:
    """(3, length) the weight of each FFT bin in the three channels."""
    frequency, half = fft.fftfreq(length), channel.width / 2 + _SLACK
    main = np.abs(frequency) <= half
    beside = (np.abs(np.abs(frequency) - channel.spacing) <= half) & ~main & (frequency != -0.5)
    part = beside * channel.width / (channel.width - max(channel.reach - 0.5, 0))
    return np.array([part * (frequency < 0), main, part * (frequency > 0)])


def _hertz(name: str, value: Any) -> float:
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not 0 < value < 1e12:
        raise InputError(f"the channel's {name} is a number of Hz, such as 5e6, not {value!r:.40}")
    return float(value)
