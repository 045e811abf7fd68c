"""The users' radios: their tuning and gains. They are muted except while they send pilots."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from testbed.base.arrays import Array
from testbed.base.errors import InputError, StillTransmittingWarning, TestbedError
from testbed.calibration.txpath import to_int16
from testbed.config import Config
from testbed.node.boards import Boards, OpenRadio
from testbed.radio.protocol import Radio, Settings

Result = TypeVar("Result")

FIRST_GAIN_DB = 20.0
_NODE = "users"  # keeps them apart from the array's boards on this host


class UserRadios:
    """The first channel of each `[[user]]`. Results and arguments have one row for each."""

    def __init__(self, config: Config, open_radio: OpenRadio) -> None:
        self._config, self._first = config, len(config.board)
        everyone = config.with_users()
        self.labels = [everyone.label(self._first + k) for k in range(len(config.user))]
        places = [board.model_copy(update={"node": None}) for board in config.board]
        places += [user.model_copy(update={"node": _NODE}) for user in config.user]
        self._boards = Boards(
            everyone.model_copy(update={"board": tuple(places)}), _NODE, open_radio
        )
        self._tuned = False
        self.automatic = np.array([user.rx_gain_db[0] is None for user in config.user])
        self.rx_gain_db = np.full(len(config.user), FIRST_GAIN_DB)

    def open(self) -> None:
        """Take the radios, tune them like the array, and leave them muted."""
        self._boards.claim()
        self.set_gains(self.rx_gain_db)

    def require_carrier(self, carrier_hz: float) -> None:
        """Raise `InputError` unless every radio can be tuned there with the gains that it has."""

        def job(k: int, radio: Radio) -> None:
            status, gain_db = radio.status(), self._config.user[k].rx_gain_db[0]
            least_db = status.ranges_at(carrier_hz).rx_gain_db[0]
            wanted = {
                "carrier_hz": carrier_hz,
                "tx_gain_db": self._config.user[k].tx_gain_db[:1] * radio.channels,
                "rx_gain_db": (least_db if gain_db is None else gain_db,) * radio.channels,
            }
            status.check(status.settings.model_copy(update=wanted), self.labels[k])

        self._each(job)

    def follow(self, config: Config) -> None:
        """Tune the radios like this array, before they are next used."""
        self._config, self._tuned = config, False

    def set_gains(self, rx_gain_db: Array) -> None:
        """Give each user whose gain is "auto" the nearest that it has to these, in dB."""
        rf = self._config.rf

        def job(k: int, radio: Radio) -> float:
            user, status = self._config.user[k], radio.status()
            gain_db = user.rx_gain_db[0]
            if gain_db is None:
                low, high = status.ranges_at(rf.carrier_hz).rx_gain_db
                gain_db = float(np.clip(np.floor(rx_gain_db[k]), np.ceil(low), np.floor(high)))
            settings = Settings(
                carrier_hz=rf.carrier_hz,
                sample_rate_hz=rf.sample_rate_hz,
                bandwidth_hz=rf.filter_within(*status.ranges.bandwidth_hz),
                tx_gain_db=user.tx_gain_db[:1] * radio.channels,
                rx_gain_db=(gain_db,) * radio.channels,
                xo_correction_hz=user.xo_correction_hz,
            )
            return radio.configure(settings).settings.rx_gain_db[0]

        self._tuned = True
        self.rx_gain_db = np.array(self._each(job))

    def capture(self, samples: int) -> Array:
        """(K, samples) complex64 with ADC full scale 1, each on its user's own clock."""
        return np.array(self._each(lambda _, radio: radio.capture(samples)[0]))

    @contextmanager
    def sending(self, waveforms: Array) -> Iterator[None]:
        """Every user repeats its row of (K, N) samples, until the block ends in any way."""

        def job(k: int, radio: Radio) -> None:
            dac = np.zeros((radio.channels, waveforms.shape[1], 2), np.int16)
            dac[0] = to_int16(waveforms[k])
            self._boards.live.add(self._first + k)
            radio.play(dac)

        try:
            self._each(job)
            yield
        finally:
            failures = self._mute()
        if failures:
            self._tuned = False
            raise failures[0]

    def close(self) -> None:
        """Mute and let go of the radios. Warns of each that may still be sending."""
        self._boards.close()
        for board in sorted(self._boards.live):
            message = (
                f"{self.labels[board - self._first]} may still be transmitting, since muting could "
                "not be confirmed; cut the power there, or repair the link and run `testbed off`"
            )
            warnings.warn(message, StillTransmittingWarning, stacklevel=2)

    def _mute(self) -> list[TestbedError]:
        """Each radio's worker mutes it after whatever it is doing now."""

        def job(board: int, radio: Radio) -> None:
            radio.mute()
            self._boards.live.discard(board)

        results = self._boards.attempt(job, self._boards.indices).values()
        return [result for result in results if isinstance(result, TestbedError)]

    def _each(self, job: Callable[[int, Radio], Result]) -> list[Result]:
        """Raises the first failure. A radio that failed is opened anew, so all are tuned again."""
        if not self._tuned:
            self.set_gains(self.rx_gain_db)
        first, results = self._first, []
        done = self._boards.attempt(lambda b, radio: job(b - first, radio), self._boards.indices)
        for result in done.values():
            if isinstance(result, TestbedError):
                self._tuned = False
                raise result
            results.append(result)
        return results


def require_users(config: Config) -> None:
    """Raises InputError unless the configuration has users that this process can reach."""
    if not config.user:
        raise InputError(
            "the configuration has no users; add a [[user]] entry, with the `kind` and `uri` of a "
            "radio that is not part of the array"
        )
    if config.simulated and config.board[0].node is not None:
        raise InputError(
            "simulated users share no air with an array that another node simulates; "
            "use `testbed emulate`"
        )
