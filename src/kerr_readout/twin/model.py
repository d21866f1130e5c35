"""The twin as a classifier, and as a source of new shots."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special
import torch
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from kerr_readout.classifier.base import Classifier, require_fitted
from kerr_readout.classifier.contract import State
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.model import checked, read
from kerr_readout.classifier.odds import OddsCurve, Trial, cross_validated
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.reading import TINY
from kerr_readout.errors import InputError, require_at_least, require_memory
from kerr_readout.records.records import Records
from kerr_readout.records.splits import some_rows
from kerr_readout.twin import levels
from kerr_readout.twin.device import Device
from kerr_readout.twin.fitting import Fit, Weighed
from kerr_readout.twin.likelihood import path_log_likelihoods, relative
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.resonator import Resonator

_BINS, _FEWEST_BINS, _MOST_STATES, _MOST_SHOTS = 56, 8, 8, 6000
# Times at which it gives scores. It decides at the last: more signal never hurts it.
_TIMES = 8
_FOLDS = 3
# The share of ordinary shots that each of the two tests for an unusual one may call so.
_FALSE_ALARMS, _SLOW_MODES = 1.5e-3, 3


class NoTwinError(InputError):
    """These shots cannot teach a twin."""


class Interpretation(NamedTuple):
    """For each shot: the states' probabilities, its level at the record's end, and whether it is unusual."""

    probabilities: np.ndarray
    final: np.ndarray
    unusual: np.ndarray


class Twin(nn.Module, Classifier):
    """A small physical model of the device, learnt from its calibration shots with no word about it.

    Levels jump as a Markov chain, a linear resonator follows them, and the noise may be coloured, with a gain, phase
    and baseline that wander from shot to shot. A shot's likelihood is a sum over the paths that its level could take.
    As a module it takes raw samples (shots, samples, channels) to logits (shots, len(ends), states).

    Attributes:
        levels: The states' names, and then that of a level that was never prepared, if the shots show one.
    """

    most_shots = _MOST_SHOTS
    device: Device
    whitener: Tensor
    templates: Tensor
    wanders: Tensor
    variances: Tensor
    priors: Tensor

    def __init__(self) -> None:
        super().__init__()

    def _fit(self, prepared: Prepared) -> None:
        shots, frontend = prepared.raw.at_most(_MOST_SHOTS), self.frontend
        bins = len(frontend.ends(self.samples))
        if bins < _FEWEST_BINS or len(self.states) > _MOST_STATES:
            raise NoTwinError(
                f"A twin needs at least {_FEWEST_BINS} samples and at most {_MOST_STATES} states; these shots have "
                f"{bins} and {len(self.states)}."
            )
        # The fewest bins from about 56 down that leave little of the record over.
        least = -(-bins // _BINS)
        factor = min(range(least, least + least // 3 + 1), key=lambda f: bins % f / bins + 0.05 * f / least)
        self.frontend = frontend.coarser(factor) if factor > 1 else frontend
        conditioned = replace(shots, traces=self.frontend(shots.traces)[..., :2])
        means = conditioned.state_means()
        residuals = conditioned.traces - (means[shots.labels] if len(shots) > len(means) else means.mean(axis=0))
        # Neighbouring bins give the noise even with one shot a state.
        freedom = 1 - len(means) / len(shots) or 1 - 1 / len(means)
        noise = np.sqrt(np.mean(np.diff(residuals, axis=1) ** 2) / 2 / freedom)
        if not noise > 1e-4 * abs(means).max():
            raise NoTwinError("A twin needs noise to learn from, and these shots have none.")
        self.scale = float(1 / noise)
        # The front end took off the common pulse, which tells of the resonator, so the twin puts it back.
        pulse = self.frontend.shift(means.shape[1]) @ self.frontend.axes
        if prepared.foreign is not None:
            pulse -= np.subtract(*self.frontend(np.stack([prepared.foreign, 0 * prepared.foreign]), dtype=float))
        self.pulse = pulse[:, :2].ravel() * self.scale
        fit = Fit(self.values(conditioned.traces), shots.labels, self.states, conditioned.channels)
        try:
            with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
                weighed, self.rungs = fit.run()
                trial = _trial(fit, weighed)
        except (np.linalg.LinAlgError, ValueError, RuntimeError) as error:
            raise NoTwinError(f"No twin fits these shots ({error}).") from None
        self.odds = OddsCurve.fit(trial.among(some_rows(prepared.raw.labels, _MOST_SHOTS))) if trial else None
        edges = np.unique(np.linspace(0, fit.bins, _TIMES + 1).round().astype(int))[1:]
        self.ends, self.readout_index = self.frontend.ends(self.samples)[edges - 1], len(edges) - 1
        self.edges, self.counts = edges, shots.counts
        device, taken = weighed.device, weighed.shares.sum(axis=0, dtype=float)
        self.jumps, self.exposure = (
            (taken @ device.paths.jumps).reshape(device.rates.shape),
            taken @ device.paths.exposure,
        )
        # Fresh tables, as a stored twin would build them.
        self._install(Device(device.resonator, device.rates, device.preparation, device.noise))

    def _install(self, device: Device) -> None:
        self.device = device
        templates, wanders, variances = device.whitened()
        tables = {"whitener": device.noise.whitener, "priors": device.priors.T + 1e-20}
        tensors = {
            name: torch.tensor(np.ascontiguousarray(table), dtype=torch.float32) for name, table in tables.items()
        }
        for name, tensor in (tensors | {"templates": templates, "wanders": wanders, "variances": variances}).items():
            if not tensor.isfinite().all():
                raise NoTwinError("No twin fits these shots.")
            self.register_buffer(name, tensor)

    @property
    def levels(self) -> tuple[str, ...]:
        return self.states + (levels.unprepared_name(self.states),) * (len(self.device.rates) - len(self.states))

    @property
    def components(self) -> int:
        return self.device.resonator.components

    def values(self, conditioned: np.ndarray) -> np.ndarray:
        """The front end's output as the device's values, (shots, bins · components)."""
        flat = conditioned[..., :2].reshape(len(conditioned), -1)
        return flat * self.scale + self.pulse[: flat.shape[1]]

    def conditioned(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`. Components beyond two are zero."""
        shots = ((values - self.pulse) / self.scale).reshape(len(values), -1, self.components).astype(np.float32)
        return np.pad(shots, ((0, 0), (0, 0), (0, self.frontend.components - self.components)))

    def white(self, conditioned: np.ndarray | Tensor) -> Tensor:
        flat = torch.as_tensor(conditioned.copy() if isinstance(conditioned, np.ndarray) else conditioned)[
            ..., :2
        ].flatten(1)
        size = min(flat.shape[1], len(self.whitener))
        shift = torch.from_numpy(self.pulse - self.device.origin).to(self.whitener)
        return (flat[:, :size].to(self.whitener) * self.scale + shift[:size]) @ self.whitener[:size, :size]

    def likelihoods(self, white: Tensor) -> Tensor:
        size = white.shape[1]
        return relative(
            path_log_likelihoods(white, self.templates[:, :size], self.wanders[..., :size], self.variances)
        )[0]

    def _logits(self, white: Tensor) -> Tensor:
        return torch.cat([(self.likelihoods(part) @ self.priors).log() for part in white.split(512)])

    def _over_time(self, white: Tensor) -> Tensor:
        sizes = [size for size in self.edges * self.components if size <= white.shape[1]]
        return torch.stack([self._logits(white[:, :size]) for size in sizes], dim=1)

    def forward(self, traces: Tensor) -> Tensor:
        """Logits at each of `ends`, with gradients.

        Args:
            traces: Raw samples, real or complex, (shots, samples[, channels]).
        """
        logits = self._over_time(self.white(self.frontend.of_tensor(traces, self.whitener.device)))
        return self.odds.of_tensor(logits) if self.odds else logits

    @torch.no_grad()
    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self._over_time(self.white(conditioned)).cpu().numpy()

    @torch.no_grad()
    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray:
        return self._logits(self.white(conditioned)).cpu().numpy()

    def interpret(self, traces: ArrayLike) -> Interpretation:
        """Each shot's `probabilities`, its `final` level by name, and whether it is `unusual`: fits no prepared state.

        Args:
            traces: As for `predict_proba`.
        """
        require_fitted(self)
        reading = read(self, checked(self, traces), with_columns=True)
        columns = reading.columns[0]
        return Interpretation(reading.probabilities[0], columns["final"], columns["unusual"] > 0)

    @torch.no_grad()
    def logits_and_columns(
        self, conditioned: np.ndarray, flagged: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        white, device = self.white(conditioned), self.device
        likelihoods = self.likelihoods(white)
        # After the gate the record says no more, and the level runs on by its rates.
        unseen = (self.samples - self.ends[-1]) / self.frontend.width
        onward = scipy.linalg.expm((device.rates - np.diag(device.rates.sum(axis=1))) * unseen)[device.paths.last]
        shares = likelihoods * self.priors.mean(dim=1)
        final = np.array(self.levels)[(shares @ torch.from_numpy(onward).to(shares)).argmax(dim=1).cpu().numpy()]
        best = shares.argmax(dim=1)
        is_elsewhere = device.paths.exposure[:, : len(self.states)].sum(axis=1) < 0.15 * device.paths.bins
        unusual = self.is_stray(self.residuals(white, best)) | is_elsewhere[best.cpu().numpy()] | flagged
        return (likelihoods @ self.priors).log().cpu().numpy(), {"final": final, "unusual": unusual.astype(int)}

    def residuals(self, white: Tensor, paths: Tensor) -> np.ndarray:
        """Each shot less its path and its likeliest gain and phase, whitened: (shots, bins, components)."""
        left = white - self.templates[paths]
        for directions, variance in zip(self.wanders[:, paths], self.variances, strict=True):
            amounts = (left * directions).sum(dim=1) * variance / (1 + variance * directions.square().sum(dim=1))
            left = left - amounts[:, None] * directions
        return left.cpu().numpy().reshape(len(left), -1, self.components)

    def is_stray(self, residuals: np.ndarray) -> np.ndarray:
        """Whether noise cannot account for a residual: as a whole, or in its slowest modes, where a level shows."""
        slow = scipy.fft.dct(residuals, axis=1, norm="ortho")[:, :_SLOW_MODES]
        # The noise and the traces are themselves known only so well.
        slack = 1.05 + 2 / self.counts.min()
        tests = [
            (part**2).sum(axis=(1, 2)) > slack * scipy.special.chdtri(part[0].size, _FALSE_ALARMS)
            for part in (residuals, slow)
        ]
        return tests[0] | tests[1]

    def sample(self, shots: int, seed: int = 0) -> Records:
        """Draw new shots in the device's own units and sampling, cycling through the states.

        Args:
            shots: How many.
            seed: The same seed gives the same shots.
        """
        require_fitted(self)
        require_at_least("shots", shots, 1)
        require_at_least("seed", seed, 0)
        require_memory(f"Drawing {shots:,} shots", 12 * shots * self.samples * self.channels, "Draw fewer at a time.")
        random, labels = np.random.default_rng(seed), np.arange(shots) % len(self.states)
        parts = [
            _unbinned(self.conditioned(self.device.draw(part, random).values), self.frontend, self, random)
            for part in np.array_split(labels, -(-shots // 1000))
        ]
        return Records(np.concatenate(parts), labels, self.states, self.dt, self.time_unit)

    @property
    def multiplications(self) -> int:
        paths, size = self.templates.shape
        own = size * (size + 1) // 2 + paths * (size * (1 + len(self.wanders)) + len(self.states))
        return self.frontend.multiplications(int(self.ends[-1])) + own

    def get_state(self) -> State:
        device = self.device
        resonator = vars(device.resonator) | {"amounts": device.resonator.amounts.view(float), "log_evidence": 0.0}
        parts = {"resonator": resonator, "rates": device.rates, "preparation": device.preparation}
        noise = {"covariance": device.noise.covariance, "wander": device.noise.wander}
        return {"own": {name: getattr(self, name) for name in _OWN}, "device": parts | {"noise": noise}}

    @classmethod
    def from_state(cls, state: State) -> Self:
        own = state["own"]
        parts = state["device"]
        twin = cls()
        twin.scale = own["scale"]
        twin.pulse = own["pulse"]
        twin.edges = own["edges"]
        twin.counts = own["counts"]
        twin.rungs = own["rungs"]
        twin.jumps = own["jumps"]
        twin.exposure = own["exposure"]
        resonator = Resonator(**parts["resonator"] | {"amounts": parts["resonator"]["amounts"].view(complex)})
        twin._install(Device(resonator, parts["rates"], parts["preparation"], Noise(**parts["noise"])))
        return twin


_OWN = ("scale", "pulse", "edges", "counts", "rungs", "jumps", "exposure")


def _trial(fit: Fit, weighed: Weighed) -> Trial | None:
    """From devices that were fitted again without some of the shots. None if there are too few to leave any out."""
    if np.bincount(fit.labels).min() < _FOLDS:
        return None

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        device = replace(fit, values=fit.values[kept], labels=fit.labels[kept]).continued(weighed)
        likelihoods = relative(device.log_likelihoods(fit.values[held]))[0].numpy()
        return np.log(likelihoods @ device.priors.T + TINY)

    return cross_validated(fit.labels, _FOLDS, read)


def _unbinned(conditioned: np.ndarray, frontend: Frontend, twin: Twin, random: np.random.Generator) -> np.ndarray:
    """Raw samples that the front end takes to `conditioned`.

    What it averages away is white noise about the mean trace.
    """
    shots, bins, _ = conditioned.shape
    weights = frontend.weights(bins)
    # The noise of a sample that gives a bin its own.
    sigma = 1 / twin.scale / np.sqrt((weights**2).sum(axis=1).mean())
    traces = sigma * random.standard_normal((shots, twin.samples, twin.channels), np.float32)
    traces = traces + (guard.centre if (guard := twin.calibration.guard) else frontend.offset)
    missing = conditioned - frontend(traces, dtype=float)
    missing[..., twin.components :] = 0
    corrections = np.einsum("sbc,bcv->sbv", missing, np.linalg.pinv(weights))
    traces[:, frontend.start : frontend.start + bins * frontend.width] += corrections.reshape(shots, -1, twin.channels)
    return traces.astype(np.float32)
