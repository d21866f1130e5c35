"""What can be built, how long a design searches, and the networks that ship: finished ones, and starts for tailoring.

The starts were tailored to other devices. A twin's front end gives every device the same scale and duration, so one
round from such a network does as well as ten from random ones. `scripts/make_warm_starts.py` writes their file.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.cache import Arrays
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_within
from kerr_readout.methods.storage.loading import load_readout
from kerr_readout.reservoir.equation import Network
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Readout
from kerr_readout.reservoir.solver import Solver
from kerr_readout.settings import NotNegative, Positive, Seed, Share, one_of, size, validated
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.simulate.system import System

_USUAL = preset("design").design

DESIGNS = Path(__file__).parent / "designs"
PATH = DESIGNS / "warm_starts.json"
VERSION = 1
PARTS = (*Network._fields, "mix", "pump")
# The system and the settings that they were tuned under, and so the only ones for which they are known to be good.
_CONDITIONS = json.loads((DESIGNS / "conditions.json").read_bytes())
# Which way I and Q point depends on the wiring and on the order of the states.
_MIRRORS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


@validated
@dataclass(frozen=True)
class Limits:
    """What can be built. The first two defaults are the ranges of the paper's random networks.

    Examples:
        >>> settings = kr.DesignSettings(limits=kr.Limits(graph="chain", nonlinearity=0.05))

    Attributes:
        alpha: The largest spectral norm of W_R.
        nonlinearity: The largest Λ_k.
        mu: The largest |W_I|.
        gamma: The slowest and fastest γ_k.
        graph: Which nodes may couple: "all-to-all" or "chain".
    """

    alpha: Positive = _USUAL.limits.alpha
    nonlinearity: Positive = _USUAL.limits.nonlinearity
    mu: Positive = _USUAL.limits.mu
    gamma: tuple[float, ...] = _USUAL.limits.gamma
    graph: Annotated[str, one_of("all-to-all", "chain")] = _USUAL.limits.graph

    def __post_init__(self) -> None:
        if len(self.gamma) != 2 or not 0 < self.gamma[0] < self.gamma[1] < math.inf:
            raise SettingError("gamma", f"must be [slowest, fastest], both positive; got {list(self.gamma)}.")


def _unsquash(share: Tensor) -> nn.Parameter:
    return nn.Parameter(torch.logit(share.clamp(0.02, 0.98)))


class TunableNetwork(nn.Module):
    """Free parameters that map onto the limits, so every point of the search is buildable."""

    mask: Tensor

    def __init__(self, start: KerrReservoir, limits: Limits) -> None:
        super().__init__()
        self.limits = limits
        nodes, (slowest, fastest) = torch.arange(start.nodes), limits.gamma
        reach = 1 if limits.graph == "chain" else start.nodes
        self.register_buffer("mask", (nodes[:, None] - nodes).abs() <= reach)
        self.coupling = nn.Parameter(start.coupling.clone())
        self.input_weights = _unsquash((start.input_weights / limits.mu + 1) / 2)
        self.nonlinearity = _unsquash(start.nonlinearity / limits.nonlinearity)
        self.gamma = _unsquash((start.gamma / slowest).log() / math.log(fastest / slowest))

    def forward(self) -> Network:
        limits, (slowest, fastest) = self.limits, self.limits.gamma
        coupling = (self.coupling + self.coupling.T) / 2 * self.mask
        return Network(
            coupling / (torch.linalg.eigvalsh(coupling).abs().max() / limits.alpha).clamp(min=1),
            limits.mu * (2 * self.input_weights.sigmoid() - 1),
            limits.nonlinearity * self.nonlinearity.sigmoid(),
            slowest * (fastest / slowest) ** self.gamma.sigmoid(),
        )


def scattered(network: Network, scatter: float, generator: torch.Generator) -> Network:
    """The network as fabricated: each Δ_k, g_kl, λ_k, ε_k and γ_k off by its own Gaussian relative error."""

    def factor(like: Tensor) -> Tensor:
        return (scatter * torch.randn(like.shape, generator=generator, dtype=torch.float32)).exp().to(like)

    coupling, drive, kerr, rate = (factor(value) for value in network)
    coupling = coupling.triu() + coupling.triu(1).T
    # The dimensionless parameters are physical rates over γ, so an error in γ moves them all.
    return Network(
        network.coupling * coupling / torch.outer(rate, rate).sqrt(),
        network.input_weights * drive / rate[:, None],
        network.nonlinearity * kerr / rate,
        network.gamma * rate,
    )


@validated
@dataclass(frozen=True)
class DesignSettings:
    """A design runs in rounds: fresh starts, then swaps, then one polish of the best network.

    Examples:
        >>> settings = kr.DesignSettings(nodes=3, starts=4, swaps=8, scatter=0.05)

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
        photon_scale: Train against a circuit's vacuum and measurement noise, with this many photons at |β| = 1.
        amplifier_noise: Train against this many photons of an amplifier's added noise.
        window: The share of the readout time for which such a circuit's nodes are measured.
        solver: What the gradient goes through: "torchdiffeq", its faster CPU equal "fused", or a `Solver`.
        seed: Seeds the starts and the batches.
        warm_effort: When tailoring, start from a network that ships with the package, and run only this share of the
            rounds and of the polish. One ships for two or three states in I and Q, with five nodes, the usual limits
            and no noise. Otherwise, or with None, the whole search runs from random networks.
    """

    nodes: Annotated[int, size(1, "nodes")] = _USUAL.nodes
    limits: Limits = field(default_factory=Limits)
    starts: Annotated[int, size(1, "tries")] = _USUAL.starts
    swaps: Annotated[int, size(0, "tries")] = _USUAL.swaps
    steps: Annotated[int, size(1, "steps")] = _USUAL.steps
    polish_steps: Annotated[int, size(0, "steps")] = _USUAL.polish_steps
    batch: Annotated[int, size(1, "simulated shots")] = _USUAL.batch
    learning_rate: Positive = _USUAL.learning_rate
    readout: Share | None = None
    scatter: NotNegative = _USUAL.scatter
    noise: NotNegative = _USUAL.noise
    solver: str | Solver = _USUAL.solver
    seed: Seed = 0
    photon_scale: Positive | None = None
    amplifier_noise: NotNegative = _USUAL.amplifier_noise
    window: Share = _USUAL.window
    warm_effort: Positive | None = None

    def __post_init__(self) -> None:
        Solver.of(self.solver)
        require_within(
            "tries", (self.warm_effort or 0) * (self.starts + self.swaps), "With this warm_effort, the search"
        )


def with_effort(settings: DesignSettings, share: float) -> DesignSettings:
    """A search with this share of the rounds and of the polish."""
    return replace(
        settings,
        starts=max(1, round(share * settings.starts)),
        swaps=round(share * settings.swaps),
        polish_steps=round(share * settings.polish_steps),
    )


def _tailored() -> DesignSettings:
    keys = vars(preset("reservoir/tailored"))
    del keys["_target_"]
    return DesignSettings(**keys | {"limits": vars(keys["limits"])})


TAILORED = _tailored()


def designed_readout(system: str) -> Readout:
    """The designed reservoir, with its head, that ships for one of the paper's systems with its default parameters.

    Examples:
        >>> round(kr.score(kr.designed_readout("dispersive"), test).fidelity, 2)
        0.98

    Args:
        system: "dispersive" or "jc".
    """
    shipped = {path.stem: path for path in DESIGNS.glob("*.safetensors")}
    if system not in shipped:
        raise InputError(
            f"No designed reservoir ships for {system}, only for {' and '.join(sorted(shipped))}. Use "
            "reservoir=tailored, or make one with scripts/design.py and pass it as reservoir.path."
        )
    return load_readout(shipped[system])


def nearest_design(system: AnySystem | None) -> tuple[Readout, list[str]]:
    """The shipped design for this kind of system (None: a lab's file), and a warning if it was made for another."""
    way_out = "It may lose to a filter: use reservoir=tailored, or make your own with scripts/design.py."
    if not isinstance(system, System):
        other = "this file" if system is None else "this one"
        return designed_readout("dispersive"), [
            f"The shipped design was made for the paper's system, not for {other}. {way_out}"
        ]
    like_the_paper = system.qubits == 2 and system.detection == "homodyne" and (system.dispersive_shifts > 0).all()
    design = designed_readout(system.model if like_the_paper else "this system")
    own = asdict(System(system.model, **_CONDITIONS["system"]))
    given = asdict(system) | ({"drive": "a pulse", "drive_dt": None} if isinstance(system.drive, tuple) else {})
    changes = [f"{key} = {own[key]}, not {value}" for key, value in given.items() if value != own[key]]
    return design, [
        f"The shipped design was made for another system ({'; '.join(changes)}). {way_out}"
    ] if changes else []


def warm_starts(settings: DesignSettings, states: int, components: int) -> list[list[Arrays]]:
    """Each shipped network that suits this search, in all its mirror images."""
    if settings.warm_effort is None or settings != replace(settings, **_CONDITIONS["search"]):
        return []
    shipped = json.loads(PATH.read_bytes())["networks"]
    suited = [each for each in shipped if (each["states"], len(each["mix"])) == (states, components)]
    return [_mirror_images({name: np.array(each[name], np.float32) for name in PARTS}) for each in suited]


def _mirror_images(start: Arrays) -> list[Arrays]:
    return [start | {"mix": np.array(signs, np.float32)[:, None] * start["mix"]} for signs in _MIRRORS]
