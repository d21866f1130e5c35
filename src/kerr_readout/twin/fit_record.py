"""What a twin keeps of its fit, besides the model."""

from dataclasses import dataclass

import numpy as np

from kerr_readout.classifier.contract import State
from kerr_readout.twin.discriminant import Discriminant
from kerr_readout.twin.em import Convergence, Fit
from kerr_readout.twin.levels import unprepared_names
from kerr_readout.twin.unusual import Thresholds, thresholds_of


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A twin from a model of format 4 or earlier has no `convergence` and no `discriminant`.

    Attributes:
        counts: Each state's shots.
        rungs: Each level's height. Leaked levels lie above the prepared ones.
        unprepared: The names of the levels that were never prepared.
        jumps: The expected number of each transition in those shots, (from, to).
        exposure: The expected bins that they spent at each level.
        thresholds: Beyond which a shot is unusual, or leaked.
        discriminant: Of the same shots.
        linear_share: Its share in the twin's logits.
        doubts: What a run's check-up found against the twin; or, outside a run, what its training shots showed.
            None for a twin from a model of format 6 or earlier.
    """

    counts: np.ndarray
    rungs: np.ndarray
    unprepared: list[str]
    jumps: np.ndarray
    exposure: np.ndarray
    thresholds: Thresholds
    convergence: Convergence | None
    discriminant: Discriminant | None
    linear_share: float
    doubts: list[str] | None = None

    @classmethod
    def of(cls, fit: Fit, states: tuple[str, ...], linear_share: float) -> "FitRecord":
        posterior = fit.posterior
        shifts = fit.model.resonator.response.shifts
        rungs = fit.ladder.all_rungs
        return cls(
            posterior.shots.counts,
            rungs,
            unprepared_names(states, rungs, shifts),
            posterior.jumps,
            posterior.exposure,
            thresholds_of(fit.model, rungs),
            fit.convergence,
            Discriminant.of(posterior.shots),
            linear_share,
        )

    @classmethod
    def from_state(cls, state: State) -> "FitRecord":
        record = state["convergence"]
        typed: State = {
            "thresholds": Thresholds(*state["thresholds"]),
            "convergence": record and Convergence(tuple(record[0]), record[1]),
            "discriminant": state["discriminant"] and Discriminant(**state["discriminant"]),
        }
        return cls(**state | typed)

    def get_state(self) -> State:
        return vars(self) | {"discriminant": self.discriminant and self.discriminant._asdict()}
