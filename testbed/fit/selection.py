"""Decides which signal of each file is meant, and how an ambiguous file is to be read.

An option decides first, then the names, then the other capture. Nothing is guessed silently.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from testbed.base.arrays import Array
from testbed.base.errors import InputError
from testbed.fit import trials
from testbed.fit.checks import MAX_SAMPLES
from testbed.fit.readers.binary import FORMATS_HELP
from testbed.fit.readers.captures import bare_type, read_signals
from testbed.fit.readers.columns import Role, role_of
from testbed.fit.readers.signals import Signal, key
from testbed.fit.readers.variables import IN_TURN, REAL

_GOOD = 0.03  # a misfit below this leaves no reason to look for channels in a file
_POOR = 0.15  # two channels that follow each other worse than this are not an amplifier's
_CODINGS = "plain, or a word such as twos12 or offset12"
_SHOWN = "as the other capture shows"


@dataclass(frozen=True)
class Side:
    """One of the two files, with what its options say of it.

    q_path: the file of Q, if `path` holds only I.
    """

    role: Role
    path: Path
    sample_format: str | None = None
    signal: str | None = None
    rate_hz: float | None = None
    q_path: Path | None = None


@dataclass(frozen=True, eq=False)
class Capture:
    """The chosen signal and its first `MAX_SAMPLES`. `notes` say how it was chosen and read."""

    side: Side
    signal: Signal
    samples: Array
    notes: list[str]

    @property
    def rate_hz(self) -> float | None:
        """The sample rate that an option gives, or else the file."""
        return self.side.rate_hz or self.signal.sample_rate_hz


def loaded(side: Side, signal: Signal, *notes: str) -> Capture:
    """The capture of a signal, with a note if the file holds more of it."""
    samples = signal.load(MAX_SAMPLES + 1)
    if len(samples) > MAX_SAMPLES:
        notes += (f"only the first {MAX_SAMPLES} samples of {side.path} were used",)
    return Capture(side, signal, samples[:MAX_SAMPLES], list(notes))


def select(sent: Side, received: Side) -> tuple[Capture, Capture]:
    """The captures of the amplifier's input and of its output."""
    sides, read = (sent, received), cache(read_signals)
    if one_file := sent.path.resolve() == received.path.resolve():
        shared = bare_type(sent.sample_format) or bare_type(received.sample_format)
        sent, received = (replace(s, sample_format=s.sample_format or shared) for s in sides)
        sides = sent, received
    offered = [read(side.path, side.sample_format, side.q_path) for side in sides]
    if one_file and len(_names(offered[0])) == 1:
        offered = [trials.channels_of(each) or each for each in offered]
    for k, side in enumerate(sides):
        if side.signal not in (None, "1") and _names(offered[k]) == [""]:
            offered[k] = trials.channels_of(offered[k]) or offered[k]

    xs, ys = map(_wanted, sides, offered)
    why = _SHOWN
    if one_file:
        xs, ys, why = _from_one_file(sent.path, offered[0], xs, ys)
    xs, ys = trials.readings(xs, str(sent.path)), trials.readings(ys, str(received.path))
    x, y = _settled(sent, xs, received, ys)
    x_notes, y_notes = (
        _notes(sent, x, offered[0], xs, why),
        _notes(received, y, offered[1], ys, why),
    )
    y_notes = [note for note in y_notes if note not in x_notes]
    return loaded(sent, x, *x_notes), loaded(received, y, *y_notes)


def _notes(
    side: Side, signal: Signal, offered: list[Signal], tried: list[Signal], why: str
) -> list[str]:
    """How the signal was chosen among those that the file offers, and how it was read."""
    notes = []
    if len({signal.name, *_names(offered)}) > 1 and not side.signal:
        named = role_of(signal.name) == side.role and len(_names(tried)) == 1
        reason = "by its name" if named else why
        notes.append(f"the {side.role} is {signal.name!r} of {side.path}, {reason}")
    if signal.guess:
        notes.append(f"{side.path} was read as {signal.guess}, {_SHOWN}")
    if signal.coding:
        rivals = [each for each in tried if (each.name, each.guess) == (signal.name, signal.guess)]
        reason = _SHOWN if len(rivals) > 1 else "as its numbers show"
        notes.append(
            f"the {side.role} in {side.path} was read as {signal.coding}, {reason}; "
            f"to take its numbers as they stand, give --{side.role}-format plain"
        )
    return notes


def _names(signals: list[Signal]) -> list[str]:
    return list(dict.fromkeys(each.name for each in signals))


def _listed(signals: list[Signal]) -> str:
    names = _names(signals)
    return ", ".join(repr(name[:40]) for name in names[:8]) + ", …" * (len(names) > 8)


def _wanted(side: Side, signals: list[Signal]) -> list[Signal]:
    """The signals that the option names, or those named for this side, or else all candidates."""
    if side.signal is None:
        mine = [each for each in signals if role_of(each.name) == side.role]
        return mine or [each for each in signals if not role_of(each.name)] or signals
    names = _names(signals)
    by_number = {str(k): name for k, name in enumerate(names, 1)}
    alike = [name for name in names if key(name) == key(side.signal)]
    name = side.signal if side.signal in names else by_number.get(side.signal, (*alike, None)[0])
    if name is None:
        raise InputError(
            f"--{side.role}-signal: {side.path} has no {side.signal!r}; it holds "
            f"{_listed(signals) if any(names) else 'one signal'}"
        )
    return [each for each in signals if each.name == name]


def _from_one_file(
    path: Path, offered: list[Signal], xs: list[Signal], ys: list[Signal]
) -> tuple[list[Signal], list[Signal], str]:
    names = _names(offered)
    if len(names) < 2:
        raise _one_signal(path, bare=bool(offered[0].channels()))
    x_names, y_names = ({each.name for each in signals} for signals in (xs, ys))
    why = "the only other signal"
    if len(names) == 2 and len(x_names) == len(y_names) == 2:
        x_names, y_names, why = {names[0]}, {names[1]}, "by its place; the input comes first"
    elif len(x_names) == 1:
        y_names -= x_names
    elif len(y_names) == 1:
        x_names -= y_names
    if len(x_names) != 1 or len(y_names) != 1:
        raise InputError(
            f"{path} holds {_listed(offered)}; name two different ones with --input-signal and "
            "--output-signal"
        )
    return [s for s in xs if s.name in x_names], [s for s in ys if s.name in y_names], why


def _one_signal(path: Path, bare: bool) -> InputError:
    return InputError(
        f"{path} is both INPUT and OUTPUT, but holds only one signal; give the other file too"
        + ", or if two take turns in it, a type such as --input-format cs16-2ch" * bare
    )


def _channels(side: Side, signals: list[Signal], others: list[Signal]) -> list[Signal]:
    """The wanted channels, if the signals turn out to be two that take turns."""
    channels = trials.channels_of(signals, others)
    return trials.readings(_wanted(side, channels), str(side.path)) if channels else []


def _settled(
    sent: Side, xs: list[Signal], received: Side, ys: list[Signal]
) -> tuple[Signal, Signal]:
    """The one pair in which the output follows from the input."""
    rates_hz = sent.rate_hz, received.rate_hz
    x_channels, y_channels = _channels(sent, xs, ys), _channels(received, ys, xs)
    only_pair, assumed = len(xs) == len(ys) == 1, bool(xs[0].guess or ys[0].guess)
    if only_pair and not (assumed or x_channels or y_channels):
        return xs[0], ys[0]

    found = trials.tried(xs, ys, rates_hz)
    if sent.path.resolve() == received.path.resolve() and xs[0].guess.endswith("-2ch"):
        found = [each for each in found if each.misfit < _POOR]
        if not found:
            raise _one_signal(sent.path, bare=True)
    if (least := found[0].misfit if found else 1.0) > _GOOD:
        split = trials.tried(x_channels, ys, rates_hz) + trials.tried(xs, y_channels, rates_hz)
        split = [each for each in split if each.misfit < min(_POOR, least / trials.CLEARLY_BETTER)]
        found = sorted(trials.without_copy(split), key=lambda each: each.misfit) or found

    for best in found[:1]:
        # Two variables that both follow the input are two measurements, however well each fits.
        close = [
            each
            for each in found
            if each.misfit < trials.CLEARLY_BETTER * best.misfit or each.names != best.names
        ]
        if len(close) == 1:
            return best.x, best.y
        xs, ys = [*{each.x for each in close}], [*{each.y for each in close}]
    questions = [
        _question(side, signals, bool(found))
        for side, signals, channels in ((sent, xs, x_channels), (received, ys, y_channels))
        if len(signals) > 1 or (not found and (channels or (only_pair and signals[0].guess)))
    ]
    raise InputError("; and ".join(dict.fromkeys(questions)))


def _question(side: Side, signals: list[Signal], matched: bool) -> str:
    if len(_names(signals)) > 1:
        signals = sorted(signals, key=lambda each: each.name)
        return f"{side.path} holds {_listed(signals)}; choose with --{side.role}-signal"
    guesses, codings = {each.guess for each in signals}, {each.coding for each in signals}
    option = f"--{side.role}-format"
    if len(guesses) == 1 < len(codings):
        ways, remedy = {each or "plain numbers" for each in codings}, f"give {option} {_CODINGS}"
    elif guesses <= {REAL, IN_TURN}:  # a real array, whose type is known
        ways, remedy = guesses, "save it as complex samples, or as columns of I and Q"
    else:
        ways = {each or "one signal or two" for each in guesses}
        remedy = f"give its type with {option} ({FORMATS_HELP})"
    listed = " or ".join(sorted(ways))
    problem = f"could be {listed}" if matched else f"does not match the other capture as {listed}"
    return f"{side.path} {problem}; {remedy}"
