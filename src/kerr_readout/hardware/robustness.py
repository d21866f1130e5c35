"""What fabrication errors and noise on the measured nodes do to a readout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.classifier.evaluation import fidelity_on
from kerr_readout.classifier.screening import screen
from kerr_readout.errors import require_at_least
from kerr_readout.limits import require_size
from kerr_readout.readout.model import Readout, plain_loop
from kerr_readout.readout.refit import refit_screened, tones_in
from kerr_readout.readout.running import running_with
from kerr_readout.records.records import Records
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.reservoir.tunable import scattered


@dataclass(frozen=True)
class RobustnessSettings:
    """
    Attributes:
        scatter: Relative errors of every physical parameter to try.
        noise: Rms noise on each measured quadrature x^φ to try.
        chips: Fabricated copies at each scatter.
    """

    scatter: tuple[float, ...] = (0.01, 0.05, 0.1)
    noise: tuple[float, ...] = (0.03, 0.1, 0.3)
    chips: int = 10

    def __post_init__(self) -> None:
        require_size("chips", self.chips, 2, "tries")
        for key in ("scatter", "noise"):
            for level in getattr(self, key):
                require_at_least(key, level, 0)


class Trial(NamedTuple):
    """Mean fidelity over chips and its standard deviation, with the stored head and with a refitted one."""

    kind: str
    level: float
    stored: float
    stored_spread: float
    refitted: float
    refitted_spread: float


class _NoisyReservoir(KerrReservoir):
    """Noise is added to what is measured, and does not act back on the network."""

    def __init__(self, clean: KerrReservoir, noise: float, generator: torch.Generator) -> None:
        super().__init__(*clean.network)
        self.noise, self.generator = noise, generator

    def __deepcopy__(self, memo: dict) -> "_NoisyReservoir":
        return self  # a refitted copy draws on from the same generator

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        quadratures = super().forward(*args, **kwargs)
        noise = torch.randn(
            quadratures.permute(1, 2, 0).shape, generator=self.generator, dtype=quadratures.dtype
        ).permute(2, 0, 1)
        return quadratures.add_(noise, alpha=self.noise)


def robustness(
    readout: Readout, refit: Records, test: Records, settings: RobustnessSettings, seed: int = 0
) -> list[Trial]:
    """Fidelity on `test` as drawn, then under each imperfection, before and after refitting the head on `refit`."""
    generator = torch.Generator().manual_seed(seed)
    screening = screen(refit.with_states(readout.states))
    tones = tones_in(screening.usable, readout)

    def trial(kind: str, level: float, reservoirs: Sequence[KerrReservoir]) -> Trial:
        chips = [readout.variant(reservoir=reservoir) for reservoir in reservoirs]
        before = [fidelity_on(chip, test) for chip in chips]
        refitted = (refit_screened(running_with(chip, "fused", None), screening, tones, plain_loop) for chip in chips)
        after = [fidelity_on(chip, test) for chip in refitted]
        return Trial(
            kind,
            level,
            *(float(statistic(values)) for values in (before, after) for statistic in (np.mean, np.std)),
        )

    trials, ideal = [trial("none", 0.0, [readout.reservoir])], readout.reservoir
    for level in settings.scatter:
        trials.append(
            trial(
                "scatter",
                level,
                [KerrReservoir(*scattered(ideal.network, level, generator)) for _ in range(settings.chips)],
            )
        )
    for level in settings.noise:
        trials.append(trial("noise", level, [_NoisyReservoir(ideal, level, generator)] * 2))
    return trials
