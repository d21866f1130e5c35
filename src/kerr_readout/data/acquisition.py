"""How a controller took one qubit's shots: what an export must know to put weights back on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kerr_readout.data.units import format_frequency, format_time, hertz_in, parse_quantity, seconds_in
from kerr_readout.errors import SettingError, require_choice, require_positive

CONTROLLER_TITLES = {"qua": "QUA", "shfqa": "the SHFQA", "qblox": "Qblox", "qick": "QICK"}
# What QUA's two inputs carry: I and Q, I and −Q, or I alone.
WIRINGS = ("iq", "mirrored", "single")
_CHOICES = {"controller": tuple(CONTROLLER_TITLES), "wiring": WIRINGS}
_UNITS = {"delay": (seconds_in, "200ns"), "tone": (hertz_in, "50MHz")}
# The facts that a model cannot read across.
_SET_UP = ("controller", "delay", "tone", "demodulated")


@dataclass(frozen=True)
class Acquisition:
    """Each fact is None if nothing has stated it.

    Attributes:
        controller: One of `CONTROLLER_TITLES`.
        channel: The user's name for the qubit's readout.
        unit: Of the traces, in words.
        scale: The controller's own unit, in the traces' unit. That is a count for QUA and QICK, full scale for Qblox,
            and a volt for the SHFQA.
        count: One count of the converter, in the traces' unit.
        delay: From the start of the readout pulse to the first sample, in seconds, as the controller is set.
        tone: The frequency of the readout's oscillator, in hertz.
        demodulated: Whether the controller has taken that tone out.
        phase: The oscillator's phase at the first sample of traces that still hold the tone, in degrees.
        gain: Of the demodulator, which multiplies such traces by gain · exp(−i (2π tone t + phase)).
        wiring: For QUA's slices, one of `WIRINGS`.
        halved: For QICK, whether the traces have passed a weighted buffer's default weight.
    """

    controller: str | None = None
    channel: str | None = None
    unit: str | None = None
    scale: float | None = None
    count: float | None = None
    delay: float | None = None
    tone: float | None = None
    demodulated: bool | None = None
    phase: float | None = None
    gain: float | None = None
    wiring: str | None = None
    halved: bool | None = None

    @classmethod
    def common_to(cls, several: Sequence["Acquisition"]) -> "Acquisition":
        """The facts on which they all agree."""
        facts = vars(several[0]).items()
        return cls(**{key: value for key, value in facts if all(getattr(other, key) == value for other in several)})

    def stating(self, facts: Mapping[str, Any]) -> "Acquisition":
        """With these facts in the place of its own, as a user types them or a file holds them. None states nothing."""
        if unknown := [key for key in facts if key not in vars(self)]:
            raise SettingError(f"acquisition.{unknown[0]}", f"is not a known key. They are {', '.join(vars(self))}.")
        return replace(self, **{key: _read(key, value) for key, value in facts.items() if value is not None})

    def contradicts(self, other: "Acquisition") -> bool:
        """Whether both state a fact of the set-up, and differ in it."""
        pairs = ((getattr(self, key), getattr(other, key)) for key in _SET_UP)
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)

    @property
    def tone_in_traces(self) -> float | None:
        """In hertz, if the traces are known to hold it."""
        return self.tone if self.demodulated is False else None

    def describe(self) -> str:
        parts = [f"{self.channel} on {CONTROLLER_TITLES[self.controller]}" if self.controller else "", self.unit]
        if self.delay is not None:
            parts.append(f"a delay of {format_time(self.delay, 's')}")
        tone = "" if self.tone is None else f" at {format_frequency(self.tone, 's', digits=7)}"
        if self.demodulated is not None:
            parts.append(f"demodulated{tone}" if self.demodulated else f"with the tone{tone}")
        return ", ".join(filter(None, parts))


def _read(fact: str, value: Any) -> Any:
    key = f"acquisition.{fact}"
    if fact in ("demodulated", "halved"):
        if not isinstance(value, bool):
            raise SettingError(key, f"must be true or false, got {value!r}.")
        return value
    if fact in _CHOICES:
        require_choice(key, value, _CHOICES[fact])
    if fact in (*_CHOICES, "channel", "unit"):
        return str(value)
    factor_of, example = _UNITS.get(fact, (lambda unit: None, "0.5"))
    number, _ = parse_quantity(key, value, factor_of, example)
    if fact in ("scale", "count", "gain"):
        require_positive(key, number)
    return number
