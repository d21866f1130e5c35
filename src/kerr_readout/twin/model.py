"""The twin as a classifier, and as a source of new shots."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from kerr_readout.data.records import Records, some_rows
from kerr_readout.errors import require_at_least, require_memory
from kerr_readout.methods.checks.new_shots import checked_traces
from kerr_readout.methods.classifier import Classifier, is_calibrated, require_fitted
from kerr_readout.methods.contract import State
from kerr_readout.methods.odds import Folds, OddsCurve, cross_validated
from kerr_readout.methods.preparation import Prepared
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.reading import TINY
from kerr_readout.methods.storage.loading import FIT, put_fit, take_fit
from kerr_readout.methods.storage.migrations import sound_calibration, sound_odds
from kerr_readout.methods.storage.saving import package_contents
from kerr_readout.threads import one_blas_thread
from kerr_readout.twin.binning import Binning, NoTwinError, coarse_frontend, is_lopsided, raw_samples
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.em import BinnedShots, Fit
from kerr_readout.twin.fit_record import (
    Discriminant,
    FitRecord,
    Readings,
    blended,
    fits_most,
    is_leaked,
    is_unusual,
    on_chance,
    on_misfits,
)
from kerr_readout.twin.fitting import fit_device, refit_device
from kerr_readout.twin.paths import Templates

_MOST_SHOTS = 6000
# Times at which it gives scores. It decides at the last: more signal never hurts it.
_TIMES = 8
_FOLDS = 3
_SELF_CHECKED_SHOTS = 2000
_SHOTS_AT_ONCE = 512
_DRAWN_AT_ONCE = 1000
# A drawn value is held three times over, in single precision.
_BYTES_A_VALUE = 12
# Keeps a logit finite where every path of a state is out of the question.
_LEAST_PRIOR = 1e-20


class Interpretation(NamedTuple):
    """For each shot: the states' probabilities, its level at the record's end, and whether it is unusual."""

    probabilities: np.ndarray
    final: np.ndarray
    unusual: np.ndarray


class Twin(nn.Module, Classifier):
    """A small physical model of the device, learnt from its calibration shots with no word about it.

        p(J | z) = Σ_paths P(path | z) N(J; signal(path), Σ)

    Levels jump as a Markov chain, and a linear resonator follows them, behind a Purcell filter if the shots show one.
    The noise may have any colour in each quadrature, and spurs, with a gain, phase and baseline that wander from shot
    to shot. A shot's likelihood is a sum over the paths that its level could take.
    As a module it takes raw samples (shots, samples, channels) to logits (shots, len(ends), states). Its `state_dict`
    holds the whole fit, so that a new `Twin()` can load it.

    Examples:
        >>> kr.Twin().fit(train).sample(100).traces.shape
        (100, 400, 1)

    Attributes:
        levels: The states' names, and then those of any levels that were never prepared but that the shots show.
    """

    most_shots = _MOST_SHOTS

    device_model: DeviceModel
    binning: Binning
    fit_record: FitRecord
    whitener: Tensor
    means: Tensor
    wanders: Tensor
    variances: Tensor
    priors: Tensor

    def __init__(self) -> None:
        super().__init__()

    def _fit(self, prepared: Prepared) -> None:
        shots = prepared.raw.at_most(_MOST_SHOTS)
        self.frontend = coarse_frontend(self.frontend, shots)
        conditioned = replace(shots, traces=self.frontend(shots.traces))
        self.binning = Binning.of(conditioned, self.frontend, prepared.foreign)
        values = self.binning.values(conditioned.traces)
        components = self.binning.components
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                fit = fit_device(
                    BinnedShots.of(values, shots.labels, components), self.states, is_lopsided(self.frontend)
                )
                trial = _trial(fit, values, shots.labels)
                is_sound = fits_most(fit.model, values, shots.counts.min())
                linear_share, trial = blended(trial, is_sound) if trial else (0.0, None)
                record = FitRecord.of(fit, self.states, linear_share)
                self.fit_record = replace(record, doubts=_own_doubts(fit.model, record, values, shots))
        except (np.linalg.LinAlgError, ValueError, RuntimeError) as error:
            raise NoTwinError(f"No twin fits these shots ({error}).") from None
        # As a stored twin would build it.
        self._install(DeviceModel.from_state(fit.model.get_state()))
        self.ends = self.frontend.ends(self.samples)[self.edges - 1]
        self.readout_index = len(self.ends) - 1
        self.odds = (
            OddsCurve.fit(trial.among(some_rows(prepared.raw.labels, _MOST_SHOTS)), self.readout_index)
            if trial
            else None
        )

    def _install(self, model: DeviceModel) -> None:
        """The tables follow from the model, so they are no part of the state."""
        self.device_model = model
        tables = {"whitener": model.noise.whitener, "priors": model.priors.T + _LEAST_PRIOR}
        tensors = {name: torch.tensor(np.ascontiguousarray(each), dtype=torch.float32) for name, each in tables.items()}
        like = getattr(self, "whitener", tensors["whitener"])
        for name, tensor in (tensors | model.templates._asdict()).items():
            if not tensor.isfinite().all():
                raise NoTwinError("No twin fits these shots.")
            self.register_buffer(name, tensor.to(like), persistent=False)

    @property
    def levels(self) -> tuple[str, ...]:
        return (*self.states, *self.fit_record.unprepared)

    @property
    def edges(self) -> np.ndarray:
        """The bins read by each of `ends`."""
        return _edges(self.device_model.chain.bins)

    @property
    def templates(self) -> Templates:
        return Templates(self.means, self.wanders, self.variances)

    def white(self, conditioned: np.ndarray | Tensor) -> Tensor:
        """The front end's output as the templates meet it. The shots may end early."""
        tensor = torch.from_numpy(conditioned.copy()) if isinstance(conditioned, np.ndarray) else conditioned
        flat = tensor[..., : self.binning.components].flatten(1)[:, : len(self.whitener)].to(self.whitener)
        size = flat.shape[1]
        shift = torch.from_numpy(self.binning.pulse - self.device_model.origin).to(self.whitener)
        return (flat * self.binning.scale + shift[:size]) @ self.whitener[:size, :size]

    def likelihoods(self, white: Tensor) -> Tensor:
        return self.templates.relative_likelihoods(white)[0]

    def _logits(self, white: Tensor) -> Tensor:
        return torch.cat([self._blended_logits(part, self.likelihoods(part)) for part in white.split(_SHOTS_AT_ONCE)])

    def _blended_logits(self, white: Tensor, likelihoods: Tensor) -> Tensor:
        """The model's, blended with the discriminant's if the training shots asked for that and the record is whole."""
        logits = (likelihoods @ self.priors).log()
        share = self.fit_record.linear_share
        if not share or white.shape[1] < len(self.whitener):
            return logits
        return (1 - share) * logits + share * self._linear_logits(white)

    def _linear_logits(self, white: Tensor) -> Tensor:
        """Of the discriminant, for a twin that has one."""
        discriminant = self.fit_record.discriminant
        assert discriminant is not None
        weights = scipy.linalg.solve_triangular(self.device_model.noise.whitener, discriminant.weights)
        at_origin = discriminant.logits(self.device_model.origin)
        return white @ torch.tensor(weights).to(white) + torch.tensor(at_origin).to(white)

    def _over_time(self, white: Tensor) -> Tensor:
        sizes = [size for size in self.edges * self.binning.components if size <= white.shape[1]]
        return torch.stack([self._logits(white[:, :size]) for size in sizes], dim=1)

    def forward(self, traces: Tensor) -> Tensor:
        """Logits at each of `ends`, with gradients.

        Args:
            traces: Raw samples, real or complex, (shots, samples[, channels]).
        """
        logits = self._over_time(self.white(self.frontend.of_tensor(traces, self.whitener.device)))
        return self.odds.over_time(logits, 0, len(self.ends), self.readout_index) if self.odds else logits

    @torch.no_grad()
    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self._over_time(self.white(conditioned)).cpu().numpy()

    @torch.no_grad()
    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray:
        return self._logits(self.white(conditioned)).cpu().numpy()

    def interpret(self, traces: ArrayLike) -> Interpretation:
        """Each shot's `probabilities`, its `final` level by name, and whether it is `unusual`: fits no prepared state.

        A missed leak costs more than a false one, so `final` names a leaked level as soon as that is fairly likely.
        Together, the two flags mark about 0.4 % of ordinary shots.

        Args:
            traces: Real or complex, (shots, samples[, channels]).
        """
        require_fitted(self)
        shots = checked_traces([self], traces, allows_drift=True)
        reading = Qubits([self]).read(shots, with_columns=True)
        columns = reading.columns[0]
        # A batch may be full of leaked shots. Only those that pass for ordinary could be misread unawares.
        checked_traces([self], shots[columns["unusual"] == 0])
        return Interpretation(reading.probabilities[0], columns["final"], columns["unusual"] > 0)

    @torch.no_grad()
    def logits_and_columns(
        self, conditioned: np.ndarray, flagged: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        white = self.white(conditioned)
        likelihoods = self.likelihoods(white)
        shares = likelihoods * self.priors.mean(dim=1)
        unusual = self._is_unusual(white, shares.argmax(dim=1)) | flagged
        columns = {"final": self._final_levels(shares), "unusual": unusual.astype(int)}
        return self._blended_logits(white, likelihoods).cpu().numpy(), columns

    def _final_levels(self, shares: Tensor) -> np.ndarray:
        """From each shot's joint probability with each path."""
        rates = self.device_model.chain.rates
        ends_at = torch.from_numpy(np.eye(len(rates))[self.device_model.paths.last]).to(shares)
        at_gate = (shares @ ends_at).double().cpu().numpy()
        at_gate /= at_gate.sum(axis=1, keepdims=True)
        # After the gate the record says no more, and the level runs on by its rates.
        unseen = (self.samples - self.ends[-1]) / self.frontend.width
        at_end = at_gate @ scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * unseen)
        leaked = at_gate * is_leaked(self.device_model, self.fit_record.rungs)
        is_flagged = leaked.sum(axis=1).clip(max=1) > self.fit_record.thresholds.leak
        return np.array(self.levels)[np.where(is_flagged, leaked.argmax(axis=1), at_end.argmax(axis=1))]

    def _is_unusual(self, white: Tensor, likeliest: Tensor) -> np.ndarray:
        left = self.templates.residuals(white, likeliest).cpu().numpy().reshape(len(white), -1, self.binning.components)
        alarms = self.fit_record.thresholds.stray_alarms
        return is_unusual(self.device_model, left, likeliest.cpu().numpy(), self.fit_record.counts.min(), alarms)

    def conditioned_draws(self, labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """New shots of these states, as the twin's own front end would give them."""
        return self.binning.conditioned(self.device_model.draw(labels, random).values, self.frontend.components)

    def sample(self, shots: int, seed: int = 0) -> Records:
        """Draw new shots in the device's own units and sampling, cycling through the states.

        Args:
            shots: How many.
            seed: The same seed gives the same shots.
        """
        require_fitted(self)
        require_at_least("shots", shots, 1)
        require_at_least("seed", seed, 0)
        size = _BYTES_A_VALUE * shots * self.samples * self.channels
        require_memory(f"Drawing {shots:,} shots", size, "Draw fewer at a time.")
        random = np.random.default_rng(seed)
        labels = np.arange(shots) % len(self.states)
        parts = [
            raw_samples(self.conditioned_draws(part, random), self.calibration, self.binning, random)
            for part in np.array_split(labels, -(-shots // _DRAWN_AT_ONCE))
        ]
        return Records(np.concatenate(parts), labels, self.states, self.dt, self.time_unit)

    @property
    def multiplications(self) -> int:
        paths, size = self.means.shape
        own = size * (size + 1) // 2 + paths * (size * (1 + len(self.wanders)) + len(self.states))
        return self.frontend.multiplications(int(self.ends[-1])) + own

    def get_state(self) -> State:
        return {
            "binning": asdict(self.binning),
            "fit_record": self.fit_record.get_state(),
            "model": self.device_model.get_state(),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        twin = cls()
        twin._set_state(state)
        return twin

    def _set_state(self, state: State) -> None:
        self.binning = Binning(**state["binning"])
        self.fit_record = FitRecord.from_state(state["fit_record"])
        self._install(DeviceModel.from_state(state["model"]))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if is_calibrated(self):
            put_fit(destination, prefix, package_contents(self, "twin"))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing_keys: list[str], *args: Any
    ) -> None:
        if contents := take_fit(state_dict, prefix):
            self._set_state(contents)
            self.calibration = sound_calibration(contents)
            self.odds = sound_odds(contents)
        elif is_calibrated(self):
            missing_keys.append(prefix + FIT + "*")
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing_keys, *args)


def _edges(bins: int) -> np.ndarray:
    return np.unique(np.linspace(0, bins, _TIMES + 1).round().astype(int))[1:]


def _own_doubts(model: DeviceModel, record: FitRecord, values: np.ndarray, shots: Records) -> list[str]:
    """The part of the check-up that needs no held-out shots."""
    rows = some_rows(shots.labels, _SELF_CHECKED_SHOTS)
    readings = Readings.by(model, record, values[rows], shots.labels[rows])
    at_chance = list(on_chance(readings, model.states, "training"))
    return at_chance or list(on_misfits(readings, model, record, shots.states, "training"))


def _trial(fit: Fit, values: np.ndarray, labels: np.ndarray) -> Folds | None:
    """The model's logits at each time, and then the discriminant's, each fitted again without those shots.

    None if there are too few to leave any out.
    """
    if np.bincount(labels).min() < _FOLDS:
        return None

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        shots = BinnedShots.of(values[kept], labels[kept], fit.posterior.shots.components)
        model = refit_device(fit, shots)
        white = model.whiten(values[held])
        parts = (white[:, :size] for size in shots.components * _edges(shots.bins))
        own = [np.log(model.templates.relative_likelihoods(part)[0].numpy() @ model.priors.T + TINY) for part in parts]
        return np.stack([*own, Discriminant.of(shots).logits(values[held])], axis=1)

    return cross_validated(labels, _FOLDS, read)
