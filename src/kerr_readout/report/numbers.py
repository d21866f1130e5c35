"""Fidelities and errors as text, with the digits that their intervals support."""

import math
from dataclasses import dataclass

# The Particle Data Group's rule: an uncertainty that begins with less than this keeps two digits, and any other one.
_TWO_DIGITS_BELOW = 3.55
# No run has the shots to support more.
_MOST_DECIMALS = 5


def decimals_in_percent(margin: float) -> int:
    """The decimals to show of a percentage whose share is known within this margin."""
    if not margin > 0:
        return _MOST_DECIMALS
    exponent = math.floor(math.log10(100 * margin))
    leading = 100 * margin / 10**exponent
    return min(max(-exponent + (leading < _TWO_DIGITS_BELOW), 0), _MOST_DECIMALS)


def percent(share: float, margin: float) -> str:
    return f"{100 * share:.{decimals_in_percent(margin)}f}"


def with_margin(share: float, margin: float) -> str:
    return f"{percent(share, margin)} ± {percent(margin, margin)} %"


@dataclass(frozen=True)
class Shown:
    """A fidelity with its 95 % interval."""

    value: float
    interval: tuple[float, float]

    @property
    def margin(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    def share(self, value: float) -> str:
        """Any number on the fidelity's scale, to the same digit."""
        return f"{value:.{decimals_in_percent(self.margin) + 2}f}"

    @property
    def fidelity(self) -> str:
        return self.share(self.value)

    @property
    def error(self) -> str:
        """In per cent, and 100 less the fidelity as it is shown, however that was rounded."""
        return percent(1 - float(self.fidelity), self.margin)

    @property
    def error_interval(self) -> str:
        low, high = self.interval
        return f"{percent(1 - high, self.margin)}–{percent(1 - low, self.margin)}"

    def __str__(self) -> str:
        return f"{self.fidelity} (error {self.error} %)"
