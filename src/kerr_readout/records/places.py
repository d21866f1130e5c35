"""Where shots stand in a file that holds several qubits, a sweep, or repeated measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# The value of each thing that is swept.
Setting = tuple[float | str, ...]

# A setting that is typed, or kept in single precision, is its own within this share.
_SAME_VALUE = 1e-5
# A message lists so many names.
_MOST_LISTED = 24


class Place(NamedTuple):
    """
    Attributes:
        qubit: The file's own name for it; None if the file gives none.
        round: Which of a shot's measurements, from 0.
    """

    qubit: str | None = None
    setting: Setting = ()
    round: int = 0

    @property
    def name(self) -> str:
        """The qubit's in a run."""
        return "q0" if self.qubit is None else self.qubit


class Swept(NamedTuple):
    """One thing that a sweep steps."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return self.name if self.unit.lower() in ("", "na", "none", "-", "1") else f"{self.name} ({self.unit})"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def shown_qubit(name: str) -> str:
    """A bare number would not read as a name in a sentence."""
    return f"qubit {name}" if name.isdecimal() else name


def shown_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.7g}"


def shown_setting(setting: Setting) -> str:
    return ", ".join(map(shown_value, setting))


def nearest_setting(wanted: Setting, settings: list[Setting]) -> Setting | None:
    """The one of `settings` that is meant, if any is."""

    def gap(one: float | str, other: float | str) -> float:
        if isinstance(one, str) or isinstance(other, str):
            return 0 if shown_value(one) == shown_value(other) else math.inf
        return abs(one - other) / (abs(other) or 1)

    gaps = {each: max(map(gap, wanted, each), default=0) for each in settings if len(each) == len(wanted)}
    return min((each for each in gaps if gaps[each] <= _SAME_VALUE), key=gaps.__getitem__, default=None)
