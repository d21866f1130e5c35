"""What a design may change, and how long it searches."""

from dataclasses import dataclass, field, replace

from kerr_readout.errors import SettingError, require_at_least, require_positive
from kerr_readout.limits import require_size, require_within
from kerr_readout.reservoir.solver import Solver
from kerr_readout.reservoir.tunable import Limits


@dataclass(frozen=True)
class DesignSettings:
    """A design runs in rounds: fresh starts, then swaps, then one polish of the best network.

    Attributes:
        nodes: K.
        limits: What can be built.
        starts: Rounds that begin from a random network.
        swaps: Rounds that redraw one node of a good network; gradients alone stall in the first basin.
        steps: Adam steps a round.
        polish_steps: Steps of the last round, which reads every sample; the others read binned ones.
        batch: Shots a step.
        learning_rate: Adam's highest rate.
        readout: When to read, as a share of the record. None is its end, or the calibration's choice.
        scatter: Train against this relative fabrication error.
        noise: Train against this rms noise on the measured quadratures.
        photon_scale: Train against a chip's vacuum and measurement noise, with this many photons at |β| = 1.
        amplifier_noise: Train against this many photons of an amplifier's added noise.
        window: The share of the readout time for which such a chip's nodes are measured.
        solver: What the gradient goes through: "torchdiffeq", its faster CPU equal "fused", or a `Solver`.
        seed: Seeds the starts and the batches.
        warm_effort: When tailoring, start from a network that ships with the package, and run only this share of the
            rounds and of the polish. One ships for two or three states in I and Q, with five nodes, the usual limits
            and no noise. Otherwise, or with None, the whole search runs from random networks.
    """

    nodes: int = 5
    limits: Limits = field(default_factory=Limits)
    starts: int = 1
    swaps: int = 0
    steps: int = 1000
    polish_steps: int = 0
    batch: int = 256
    learning_rate: float = 0.05
    readout: float | None = None
    scatter: float = 0.0
    noise: float = 0.0
    solver: str | Solver = "torchdiffeq"
    seed: int = 0
    photon_scale: float | None = None
    amplifier_noise: float = 0.0
    window: float = 0.1
    warm_effort: float | None = None

    def __post_init__(self) -> None:
        require_size("nodes", self.nodes, 1, "nodes")
        require_size("starts", self.starts, 1, "tries")
        require_size("swaps", self.swaps, 0, "tries")
        require_size("steps", self.steps, 1, "steps")
        require_size("polish_steps", self.polish_steps, 0, "steps")
        require_size("batch", self.batch, 1, "simulated shots")
        for key in ("scatter", "noise", "amplifier_noise", "seed"):
            require_at_least(key, getattr(self, key), 0)
        require_positive("learning_rate", self.learning_rate)
        Solver.of(self.solver)
        if self.photon_scale is not None:
            require_positive("photon_scale", self.photon_scale)
        if self.warm_effort is not None:
            require_positive("warm_effort", self.warm_effort)
            require_within("tries", self.warm_effort * (self.starts + self.swaps), "With this warm_effort, the search")
        for key in ("readout", "window"):
            if (share := getattr(self, key)) is not None and not 0 < share <= 1:
                raise SettingError(key, f"is a share of the record, above 0 and at most 1; got {share}.")


def with_effort(settings: DesignSettings, share: float) -> DesignSettings:
    """A search with this share of the rounds and of the polish."""
    return replace(
        settings,
        starts=max(1, round(share * settings.starts)),
        swaps=round(share * settings.swaps),
        polish_steps=round(share * settings.polish_steps),
    )


# The preset reservoir=tailored.
TAILORED = DesignSettings(starts=4, swaps=6, steps=500, polish_steps=2500, batch=256, solver="fused", warm_effort=0.4)
# For quick checks that everything runs.
QUICK_DESIGN = replace(TAILORED, starts=1, swaps=0, steps=5, polish_steps=0)
