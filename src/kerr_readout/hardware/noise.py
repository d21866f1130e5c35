"""A chip with its real noise, beside the best digital filter behind the same amplifier."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from kerr_readout.baselines.filters import Filter, IQDiscriminant, PerStateFilter, ShrinkageDiscriminant
from kerr_readout.classifier.base import fit_prepared
from kerr_readout.classifier.evaluation import fidelity_on, unchecked_score
from kerr_readout.classifier.preparation import prepare
from kerr_readout.classifier.scoring import Outcome, Score, outcome, scores_by_qubit
from kerr_readout.errors import SettingError, require_at_least, require_positive
from kerr_readout.readout.model import Readout
from kerr_readout.readout.newton import NewtonFit, full_matrix
from kerr_readout.readout.objective import CrossEntropy, Prior, design_matrix
from kerr_readout.records.records import Records
from kerr_readout.reservoir.amplifier import added_noise, noise_covariance
from kerr_readout.reservoir.noisy import run_chip

_FOLDS = 5


@dataclass(frozen=True)
class NoiseSettings:
    """
    Attributes:
        photon_scales: Photons in a node at |β| = 1, to try.
        amplifier: The amplifier's added noise in photons, to try.
        window: The share of the readout time, at its end, for which each node is measured.
    """

    photon_scales: tuple[float, ...] = (1, 3, 10, 30, 100, 1000)
    amplifier: tuple[float, ...] = (0, 0.5, 2)
    window: float = 0.1

    def __post_init__(self) -> None:
        for scale in self.photon_scales:
            require_positive("photon_scales", scale)
        for photons in self.amplifier:
            require_at_least("amplifier", photons, 0)
        if not 0 < self.window <= 1:
            raise SettingError("window", f"is a share of the readout time, above 0 and at most 1; got {self.window}.")


class Point(NamedTuple):
    """`lead` is over the filter, on the same shots, with the half-width of its 95 % interval."""

    photon_scale: float
    gain_db: float
    fidelity: float
    interval: tuple[float, float]
    lead: float
    margin: float
    outcome: Outcome


class Amplifier(NamedTuple):
    added_photons: float
    filter_fidelity: float
    points: list[Point]

    @property
    def least_winning(self) -> Point | None:
        """The weakest of the gains tried from which on the chip beats the filter."""
        ends = (
            point
            for index, point in enumerate(self.points)
            if all(p.outcome == Outcome.BEATS for p in self.points[index:])
        )
        return next(ends, None)


def gain_needed(readout: Readout, noise_density: float, photon_scale: float) -> float:
    """The power gain that drives every node, if the splitter gives each its own share and wastes none.

    A record of noise density D is a field quadrature u / √(2D), and it enters by a port of rate γ/2.
    """
    network = readout.reservoir
    return 2 * photon_scale * noise_density * float(network.gamma @ network.input_weights.square().sum(dim=1))


def _answers(readout: Readout, measured: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For the shots after the labelled ones. Those refit the head, if that helps on ones that are held out."""
    features, start = design_matrix(measured[:, None], readout.head.bias is not None), readout.head.vector()
    shape, known = (len(readout.states), readout.reservoir.nodes), np.argsort(labels, kind="stable")
    stored = full_matrix(start, *shape)

    def refitted(shots: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(features[:, shots])
        prior = Prior(stored, np.eye(len(some)) * 0.1 * np.mean(some**2) / len(shots))
        (fit := NewtonFit(CrossEntropy(some, labels[shots], prior), start)).run(100)
        return (full_matrix(fit.vector, *shape) @ features).argmax(axis=0)

    before, gains = (stored @ features).argmax(axis=0), np.zeros(len(labels))
    for held in (known[fold::_FOLDS] for fold in range(_FOLDS if np.bincount(labels).min() > 1 else 0)):
        gains[held] = (refitted(np.setdiff1d(known, held))[held] == labels[held]) * 1.0 - (before[held] == labels[held])
    return (refitted(known) if gains.sum() > 1 + abs(gains).sum() ** 0.5 / 2 else before)[len(labels) :]


def _best_filter(train: Records, test: Records) -> Score:
    """Chosen on training shots: each half is read by a filter from the other."""
    kinds: list[type[Filter]] = [PerStateFilter, IQDiscriminant, ShrinkageDiscriminant]
    halves = [train[np.argsort(train.labels, kind="stable")[side::2]] for side in (0, 1)]

    def fitted(kind: type[Filter], shots: Records) -> Filter:
        return fit_prepared(kind(), prepare(shots, calibrate=False))

    def merit(kind: type[Filter]) -> float:
        return sum(fidelity_on(fitted(kind, one), other) for one, other in (halves, halves[::-1]))

    best = max(kinds, key=merit) if train.counts.min() > 1 else kinds[0]
    return scores_by_qubit(unchecked_score(fitted(best, train), test))[0]


def noise_study(
    readout: Readout, train: Records, test: Records, settings: NoiseSettings, seed: int = 0, progress: bool = False
) -> list[Amplifier]:
    """Both readers get the same shots with the same added noise, after the model's own front end."""
    train, test = train.with_states(readout.states), test.with_states(readout.states)
    clean = readout.frontend(
        np.concatenate([readout.calibration.screen(shots.traces).traces for shots in (train, test)])
    )
    covariance, step = noise_covariance(clean[: len(train)], train.labels), readout.frontend.step
    density, network = float(covariance.diagonal().mean()) * step, readout.reservoir.network
    network, hiss = type(network)(*(value.cpu().float() for value in network)), np.random.default_rng(seed)
    unit_noise, results = hiss.standard_normal(clean.shape, np.float32), []
    for photons in tqdm(settings.amplifier, "Noisy chips", disable=not progress, leave=False):
        noisy = clean + unit_noise @ added_noise(covariance, photons)
        digital = _best_filter(replace(train, traces=noisy[: len(train)]), replace(test, traces=noisy[len(train) :]))
        signal, points = torch.from_numpy(noisy[:, : readout.readout_index + 1]), []
        for scale in sorted(set(settings.photon_scales)):
            measured = run_chip(network, signal, step, scale, settings.window, torch.Generator().manual_seed(seed))[1]
            chip = replace(digital, answers=[_answers(readout, measured.nan_to_num(0, 0, 0).numpy(), train.labels)])
            gain = 10 * math.log10(max(gain_needed(readout, density, scale), 1e-30))
            points.append(
                Point(scale, gain, chip.fidelity, chip.interval, *chip.lead_over(digital), outcome(chip, digital))
            )
        results.append(Amplifier(photons, digital.fidelity, points))
    return results
