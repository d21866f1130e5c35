"""The way from the resonator to the twin's bins. Time counts those bins, from the first one's start."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Line(NamedTuple):
    """A linear resonator looks the same whether a lag or an echo comes before or after it. A fit puts them after it.

    Attributes:
        delay: When the pulse's start arrives.
        lag: The time constant of the amplifier, and of any filter behind it.
        echo: The amplitude of a copy that arrives `echo_delay` later.
        squeeze: As in `Response`.
        beat: The angle by which the field turns in a bin, where a tone was taken out at not quite its frequency.
    """

    delay: float
    lag: float
    echo: complex
    echo_delay: float
    squeeze: complex
    beat: float

    def before_resonator(self, step: float, steps: int) -> np.ndarray:
        """What a drive's first step adds to each step's mean at the resonator, if the lag and the echo come first."""
        direct, echoed = (_shares(delay / step, self.lag / step, 1, 1, steps)[0] for delay in (0, self.echo_delay))
        return direct + self.echo * echoed

    def binned(self, fields: np.ndarray, step: float, bins: int) -> np.ndarray:
        """Fields (…, steps) that each hold for `step`, as their means in each bin, before the squeeze."""
        steps = fields.shape[-1]
        arriving = fields @ _shares(self.delay, self.lag, step, steps, bins)
        if self.echo:
            arriving += self.echo * (fields @ _shares(self.delay + self.echo_delay, self.lag, step, steps, bins))
        return arriving * np.exp(1j * self.beat * np.arange(bins))


# A fit asks for the same ones again as it varies the other parameters.
@lru_cache(maxsize=8)
def _shares(delay: float, lag: float, step: float, steps: int, bins: int) -> np.ndarray:
    """What each step adds to each bin, (steps, bins)."""
    since = np.maximum(np.arange(bins + 1) - delay - step * np.arange(steps + 1)[:, None], 0)
    # The integral of the response to a unit step.
    ramps = since + lag * np.expm1(-since / lag)
    return -np.diff(np.diff(ramps, axis=0), axis=1).astype(complex)
