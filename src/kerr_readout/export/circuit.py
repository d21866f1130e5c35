"""A network as a circuit: its physical rates, and what fabrication errors and real noise do to its readout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from kerr_readout.data.records import Records
from kerr_readout.design.network.settings import scattered
from kerr_readout.export.request import EXPORT
from kerr_readout.methods.baselines.filters import Filter, IQDiscriminant, PerStateFilter, ShrinkageDiscriminant
from kerr_readout.methods.checks.guard import screen
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.fidelity import Outcome, Score, outcome
from kerr_readout.methods.preparation import prepare
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.score import fidelity_on, unchecked_score
from kerr_readout.reservoir.fit import refit_screened, tones_in
from kerr_readout.reservoir.head import Prior, design_matrix, fit_head, full_matrix
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.noise import added_noise, noise_covariance, run_circuit
from kerr_readout.reservoir.readout import Readout, plain_loop, running_with
from kerr_readout.settings import NotNegative, Positive, Share, size, validated

# The classical equation drops quantum fluctuations: it needs many photons, and a shift per photon well below γ.
FEWEST_PHOTONS = 10.0
STRONGEST_KERR = 0.01

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Circuit:
    """H = Σ Δ b†b − λ/2 b†²b² + Σ_{k≠l} g b†_k b_l + Σ i ε (u b† − u* b), with loss γ. Rates are over 2π, in MHz."""

    detuning: np.ndarray
    coupling: np.ndarray
    kerr: np.ndarray
    drive: np.ndarray
    decay: np.ndarray
    peak_photons: np.ndarray
    photon_scale: float

    @property
    def kerr_over_decay(self) -> np.ndarray:
        return self.kerr / self.decay

    def warnings(self) -> list[str]:
        found = []
        for node, (photons, ratio) in enumerate(zip(self.peak_photons, abs(self.kerr_over_decay), strict=True), 1):
            for problem, shortfall in (
                (
                    f"holds at most {photons:.2g} photons, too few to be classical",
                    FEWEST_PHOTONS / max(photons, 1e-12),
                ),
                (f"has λ/γ = {ratio:.2g}, which is not weakly nonlinear", ratio / STRONGEST_KERR),
            ):
                if shortfall > 1:
                    found.append(
                        f"Node {node} {problem}. Raise photon_scale to {math.ceil(self.photon_scale * shortfall)}."
                    )
        return found


def to_circuit(reservoir: KerrReservoir, unit_mhz: float, peak_power: np.ndarray, photon_scale: float) -> Circuit:
    """Physical rates, given the reservoir's unit of rate and each node's peak |β|².

    The equation leaves one scale free: with ⟨b⟩ = √photon_scale · β, a larger scale is the same dynamics with
    more photons, a stronger drive and a weaker Kerr term.
    """
    rates = unit_mhz * reservoir.network.coupling_rates().cpu().double().numpy()
    _, input_weights, nonlinearity, gamma = (value.cpu().double().numpy() for value in reservoir.network)
    decay = unit_mhz * gamma
    return Circuit(
        detuning=np.diag(rates),
        coupling=rates - np.diag(np.diag(rates)),
        kerr=decay * nonlinearity / (2 * photon_scale),
        drive=photon_scale**0.5 * decay[:, None] * input_weights / 2,
        decay=decay,
        peak_photons=photon_scale * peak_power,
        photon_scale=photon_scale,
    )


@validated
@dataclass(frozen=True)
class RobustnessSettings:
    """
    Attributes:
        scatter: Relative errors of every physical parameter to try.
        noise: Rms noise on each measured quadrature x^φ to try.
        chips: Fabricated copies at each scatter.
    """

    scatter: tuple[NotNegative, ...] = EXPORT.robustness.scatter
    noise: tuple[NotNegative, ...] = EXPORT.robustness.noise
    chips: Annotated[int, size(2, "tries")] = EXPORT.robustness.chips


class Imperfection(NamedTuple):
    """Mean fidelity over circuits and its standard deviation, with the stored head and with a refitted one."""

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
) -> list[Imperfection]:
    """Fidelity on `test` as drawn, then under each imperfection, before and after refitting the head on `refit`."""
    generator = torch.Generator().manual_seed(seed)
    screening = screen(refit.with_states(readout.states))
    tones = tones_in(screening.usable, Qubits([readout]))

    def trial(kind: str, level: float, reservoirs: Sequence[KerrReservoir]) -> Imperfection:
        circuits = [readout.variant(reservoir=reservoir) for reservoir in reservoirs]
        before = [fidelity_on(circuit, test) for circuit in circuits]
        fused = (running_with(Qubits([circuit]), "fused", None) for circuit in circuits)
        refitted = (refit_screened(circuit, screening, tones, plain_loop) for circuit in fused)
        after = [fidelity_on(circuit, test) for circuit in refitted]
        return Imperfection(
            kind,
            level,
            *(float(statistic(values)) for values in (before, after) for statistic in (np.mean, np.std)),
        )

    trials, ideal = [trial("none", 0.0, [readout.reservoir])], readout.reservoir
    for level in settings.scatter:
        copies = [KerrReservoir(*scattered(ideal.network, level, generator)) for _ in range(settings.chips)]
        trials.append(trial("scatter", level, copies))
    for level in settings.noise:
        trials.append(trial("noise", level, [_NoisyReservoir(ideal, level, generator)] * 2))
    return trials


@validated
@dataclass(frozen=True)
class NoiseSettings:
    """
    Attributes:
        photon_scales: Photons in a node at |β| = 1, to try.
        amplifier: The amplifier's added noise in photons, to try.
        window: The share of the readout time, at its end, for which each node is measured.
    """

    photon_scales: tuple[Positive, ...] = EXPORT.noise.photon_scales
    amplifier: tuple[NotNegative, ...] = EXPORT.noise.amplifier
    window: Share = EXPORT.noise.window


class NoisePoint(NamedTuple):
    """`lead` is over the filter, on the same shots, with the half-width of its 95 % interval."""

    photon_scale: float
    gain_db: float
    fidelity: float
    interval: tuple[float, float]
    lead: float
    margin: float
    outcome: Outcome


class NoiseSweep(NamedTuple):
    added_photons: float
    filter_fidelity: float
    points: list[NoisePoint]

    @property
    def least_winning(self) -> NoisePoint | None:
        """The weakest of the gains tried from which on the circuit beats the filter."""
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
        return (fit_head(some, labels[shots], prior, 100, start).matrix @ features).argmax(axis=0)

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
    return unchecked_score(Qubits([fitted(best, train)]), test).qubits[0]


def noise_study(
    readout: Readout, train: Records, test: Records, settings: NoiseSettings, seed: int = 0, progress: bool = False
) -> list[NoiseSweep]:
    """Both readers get the same shots with the same added noise, after the model's own front end."""
    train, test = train.with_states(readout.states), test.with_states(readout.states)
    clean = readout.frontend(
        np.concatenate([readout.calibration.screen(shots.traces).traces for shots in (train, test)])
    )
    covariance, step = noise_covariance(clean[: len(train)], train.labels), readout.frontend.step
    density, network = float(covariance.diagonal().mean()) * step, readout.reservoir.network
    network, hiss = type(network)(*(value.cpu().float() for value in network)), np.random.default_rng(seed)
    unit_noise, results = hiss.standard_normal(clean.shape, np.float32), []
    for photons in tqdm(settings.amplifier, "Noisy circuits", disable=not progress, leave=False):
        noisy = clean + unit_noise @ added_noise(covariance, photons)
        digital = _best_filter(replace(train, traces=noisy[: len(train)]), replace(test, traces=noisy[len(train) :]))
        signal, points = torch.from_numpy(noisy[:, : readout.readout_index + 1]), []
        for scale in sorted(set(settings.photon_scales)):
            vacuum = torch.Generator().manual_seed(seed)
            _, measured = run_circuit(network, signal, step, scale, settings.window, vacuum)
            circuit = replace(digital, answers=[_answers(readout, measured.nan_to_num(0, 0, 0).numpy(), train.labels)])
            gain = 10 * math.log10(max(gain_needed(readout, density, scale), 1e-30))
            points.append(
                NoisePoint(
                    scale,
                    gain,
                    circuit.fidelity,
                    circuit.interval,
                    *circuit.lead_over(digital),
                    outcome(circuit, digital),
                )
            )
        results.append(NoiseSweep(photons, digital.fidelity, points))
    return results
