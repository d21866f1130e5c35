"""The twin's parameters, and what follows from them."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.methods.contract import State
from kerr_readout.twin.chain import Chain
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.paths import Paths, RingDowns, Templates
from kerr_readout.twin.resonator import NUDGE, Resonator, Response, as_fields, observed


class Drawn(NamedTuple):
    values: np.ndarray  # (shots, bins · components)
    paths: np.ndarray  # the one that each shot took


@dataclass(frozen=True, eq=False)
class PathTraces:
    """What some paths look like without noise.

    Attributes:
        steady: Each level's jump-free trace over the paths' bins, complex.
        fields: Each path's trace before the amplifier, complex (paths, bins).
    """

    resonator: Resonator
    paths: Paths
    steady: np.ndarray
    fields: np.ndarray

    @classmethod
    def of(cls, resonator: Resonator, paths: Paths) -> "PathTraces":
        """The paths may run for longer than the resonator was seen."""
        steady = resonator.continued(paths.bins)
        return cls(resonator, paths, steady, RingDowns(paths).traces(steady, resonator.response.modes.poles_after_jump))

    @cached_property
    def ring_downs(self) -> RingDowns:
        return RingDowns(self.paths)

    @cached_property
    def presence(self) -> np.ndarray:
        """1 where a path is at a level, (levels, paths, values)."""
        is_at = self.paths.course == np.arange(len(self.steady))[:, None, None]
        return np.repeat(is_at, self.resonator.components, axis=2).astype(float)

    def steady_gradient(self, by_mean: np.ndarray) -> np.ndarray:
        """A gradient in the paths' traces as one in the levels' jump-free traces, both as measured."""
        response = self.resonator.response
        components = self.resonator.components
        by_field = response.amplified(as_fields(by_mean, components))
        through_rings = response.unamplified(self.ring_downs.gradient(by_field, response.modes.poles_after_jump))
        return (self.presence * by_mean).sum(axis=1) + observed(through_rings, components)

    @cached_property
    def means(self) -> np.ndarray:
        """As measured, (paths, values)."""
        return self.resonator.measured(self.fields)

    @cached_property
    def wanders(self) -> np.ndarray:
        """What a unit change of gain, and of phase, adds to each path. Both act about the level before the pulse."""
        signal = self.resonator.response.amplified(self.fields - self.steady[:, 0].mean())
        return observed(np.stack([signal, 1j * signal]), self.resonator.components)

    def unit_wanders(self, weights: np.ndarray) -> np.ndarray:
        """The covariance that a unit variance of each adds, averaged over the paths: (2, values, values)."""
        return self.wanders.mT * (weights / weights.sum()) @ self.wanders

    def ring_slopes(self) -> np.ndarray:
        """How each path moves with the response's vector through its poles alone, (parameters, paths, values)."""
        response = self.resonator.response
        pole_slopes = response.pole_slopes()
        slopes = np.zeros((len(pole_slopes), *self.fields.shape), np.complex64)
        for mode, nudge in enumerate(NUDGE * np.eye(2)):
            # Only the level that a path is at rings, and a trace is analytic in that level's poles.
            by_pole = (
                self.ring_downs.traces(self.steady, response.modes.poles_after_jump + nudge) - self.fields
            ) / NUDGE
            slopes += pole_slopes[:, :, mode].astype(np.complex64)[:, self.paths.course] * by_pole.astype(np.complex64)
        return self.resonator.measured(slopes)

    def whitened(self, noise: Noise, origin: np.ndarray) -> Templates:
        kinds = np.flatnonzero(noise.wander)
        wanders = self.wanders[kinds] if len(kinds) else np.zeros((0, *self.means.shape))
        arrays = (self.means - origin) @ noise.whitener, wanders @ noise.whitener, noise.wander[kinds]
        return Templates(*(torch.tensor(array, dtype=torch.float32) for array in arrays))


@dataclass(frozen=True, eq=False)
class DeviceModel:
    """A hidden Markov model whose emissions remember the path: a chain of levels, a resonator, and noise."""

    chain: Chain
    resonator: Resonator
    noise: Noise

    @classmethod
    def from_state(cls, state: State) -> "DeviceModel":
        parts = state["resonator"]
        complete = {"response": Response.of_vector(parts["response"]), "amounts": parts["amounts"].view(complex)}
        return cls(Chain(**state["chain"]), Resonator(**parts | complete), Noise.of(**state["noise"]))

    def get_state(self) -> State:
        resonator = self.resonator
        plain = {field.name: getattr(resonator, field.name) for field in fields(resonator)}
        return {
            "chain": asdict(self.chain),
            "resonator": plain | {"response": resonator.response.vector, "amounts": resonator.amounts.view(float)},
            "noise": {"covariance": self.noise.covariance, "wander": self.noise.wander},
        }

    @property
    def states(self) -> int:
        """The first so many levels are the prepared ones."""
        return len(self.chain.preparation)

    @property
    def unexplained_share(self) -> float:
        """Of the difference between the states' traces, what is each level's own and not the resonator's."""
        prepared = slice(self.states)
        own, whole = (each[prepared].var(axis=0).sum() for each in (self.resonator.own_parts, self.resonator.steady))
        return float(np.sqrt(own / whole))

    @cached_property
    def paths(self) -> Paths:
        return Paths.likely(self.chain.rates, self.chain.bins)

    @cached_property
    def priors(self) -> np.ndarray:
        """P(path | label), (states, paths)."""
        return self.chain.path_priors(self.paths)

    @cached_property
    def traces(self) -> PathTraces:
        return PathTraces.of(self.resonator, self.paths)

    @property
    def covariance(self) -> np.ndarray:
        """Of a shot about its path, wander included."""
        return self.noise.with_wander(self.traces.unit_wanders(self.priors.mean(axis=0)))

    @cached_property
    def origin(self) -> np.ndarray:
        """The states' mean trace. Taking it off first keeps single precision enough beside a tall pulse."""
        return self.traces.means[: self.states].mean(axis=0)

    @cached_property
    def templates(self) -> Templates:
        return self.traces.whitened(self.noise, self.origin)

    def whiten(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy((values - self.origin).astype(np.float32) @ self.noise.whitener.astype(np.float32))

    def likelihoods(self, values: np.ndarray) -> np.ndarray:
        """Of each path, over the shot's likeliest: (shots, paths)."""
        return self.templates.relative_likelihoods(self.whiten(values))[0].numpy()

    def residuals(self, values: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """What each shot's path leaves of it, whitened: (shots, bins, components)."""
        left = self.templates.residuals(self.whiten(values), torch.from_numpy(paths))
        return left.numpy().reshape(len(values), self.chain.bins, -1)

    def draw(self, labels: np.ndarray, random: np.random.Generator) -> Drawn:
        paths = np.empty(len(labels), int)
        for state, prior in enumerate(self.priors):
            paths[labels == state] = random.choice(len(prior), (labels == state).sum(), p=prior / prior.sum())
        factor = np.linalg.cholesky(self.noise.covariance).astype(np.float32)
        values = random.standard_normal((len(labels), len(factor)), np.float32) @ factor.T + self.traces.means[paths]
        for kind in np.flatnonzero(self.noise.wander):
            amounts = random.normal(0, self.noise.wander[kind] ** 0.5, (len(labels), 1))
            values += amounts * self.traces.wanders[kind, paths]
        return Drawn(values, paths)

    def draw_evenly(self, shots: int) -> Drawn:
        """Of each state in turn, and the same ones every time."""
        return self.draw(np.arange(shots) % self.states, np.random.default_rng(0))
