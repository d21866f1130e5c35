"""A design from start to finish: rounds of tuning, chosen among on validation shots."""

import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from kerr_readout.readout.fit import fit_readout, head_features, plain_loop, remember_training
from kerr_readout.readout.frontend import as_input
from kerr_readout.readout.head import HeadSettings, LinearHead
from kerr_readout.readout.lightning import quiet_trainer
from kerr_readout.readout.model import Readout
from kerr_readout.readout.newton import NewtonFit
from kerr_readout.readout.objective import CrossEntropy, design_matrix, ridge
from kerr_readout.records.cache import Arrays, cached
from kerr_readout.records.records import Records, bin_samples
from kerr_readout.records.splits import stratified_order
from kerr_readout.report.metrics import score
from kerr_readout.reservoir.dynamics import Network
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.reservoir.tunable import TunableNetwork
from kerr_readout.tasks.design.module import DesignModule, Shots, final_quadratures
from kerr_readout.tasks.design.settings import DesignSettings

# Raise this when a change alters what a round produces: it retires saved rounds.
_SEARCH_VERSION = 1
_SEARCH_BINS = 100
# Shots for the Newton fit that gives each round its first head, and for the front end.
_HEAD_SHOTS = 6000
# A refit's loss covers this share of the record before the readout time.
_WINDOW = 0.02


def design_readout(
    train: Records,
    validation: Records,
    settings: DesignSettings | None = None,
    *,
    intermediate_frequency: float | str | None = None,
    device: str = "cpu",
    resume_dir: str | Path | None = None,
    on_round: Callable[[int, float], None] | None = None,
    progress: bool = False,
) -> Readout:
    """Tune W_R, W_I, Λ, γ_k and the head on `train`; choose among rounds on `validation`.

    Each finished round is kept in `resume_dir`, and the same call picks up after the last one. `on_round` gets
    each round's number and validation loss. The result holds an ordinary frozen `KerrReservoir`.
    """
    settings = settings or DesignSettings()
    validation = validation.with_states(train.states)
    validation.require_every_state("validation")
    some = train[stratified_order(train.labels, settings.seed)[:_HEAD_SHOTS]]
    frame = _frame(some, settings, intermediate_frequency)
    coarse = -(-(frame.readout_index + 1) // _SEARCH_BINS)
    data = [zlib.crc32(np.ascontiguousarray(a).data) for r in (train, validation) for a in (r.traces, r.labels)]
    # A round does not depend on how many follow it, so a finished search can be extended.
    key = [
        _SEARCH_VERSION,
        asdict(replace(settings, swaps=0, polish_steps=0)),
        data,
        frame.frontend.step,
        frame.frontend.cycles,
        device,
    ]

    rounds: list[Arrays] = []
    search = _Search(
        _shots(frame, train, coarse),
        _shots(frame, validation, coarse),
        len(train.states),
        settings,
        device,
        progress,
    )
    for index in tqdm(range(settings.starts + settings.swaps), "Design rounds", disable=not progress):
        rounds.append(cached(resume_dir, key, f"round-{index}", partial(search.next_round, rounds)))
        if on_round:
            on_round(index, float(rounds[-1]["loss"][0]))
    best = min(rounds, key=lambda result: result["loss"][0])
    if settings.polish_steps:
        search = replace(search, train=_shots(frame, train, 1), validation=_shots(frame, validation, 1))
        best = cached(resume_dir, key, f"polish-{len(rounds)}-{settings.polish_steps}", partial(search.polish, best))

    readout = replace(frame, reservoir=_reservoir(best), head=search.head_of(best), notes={})
    _calibrate_confidence(readout, validation)
    fidelity = score(readout, validation).fidelity
    remember_training(readout, some, head_features(readout, some.traces, "fused"), 1 - fidelity)
    readout.notes = {
        "design_shots": len(train),
        "validation_shots": len(validation),
        "validation_fidelity": fidelity,
    }
    return readout


def _frame(shots: Records, settings: DesignSettings, intermediate_frequency: float | str | None) -> Readout:
    """A random network's readout, for its front end and readout time."""
    reservoir = KerrReservoir.random(settings.nodes, inputs=(shots.channels + 1) // 2, seed=settings.seed)
    window = None if settings.readout is None else (0.9 * settings.readout, settings.readout)
    options = {"intermediate_frequency": intermediate_frequency, "solver": "fused", "driver": plain_loop}
    frame = fit_readout(shots[:1500], reservoir, HeadSettings(window=window), **options)  # type: ignore[arg-type]
    end = (frame.settings.window or (0, 1))[1]
    frame.settings = HeadSettings(bias=True, window=(max(0.0, end - _WINDOW), end))
    frame.readout_index = frame.settings.span(len(frame.ends)).stop - 1
    return frame


def _shots(frame: Readout, records: Records, width: int) -> Shots:
    parts = []
    for chunk in records.chunks():
        components = frame.frontend(chunk.traces)[:, : frame.readout_index + 1]
        # Zeros in front leave the network at rest, and make the last bin end at the readout time.
        parts.append(
            as_input(bin_samples(np.pad(components, ((0, 0), (-components.shape[1] % width, 0), (0, 0))), width))
        )
    return Shots(torch.from_numpy(np.concatenate(parts)), torch.tensor(records.labels), frame.frontend.step * width)


def _reservoir(result: Arrays) -> KerrReservoir:
    return KerrReservoir(*(result[name].copy() for name in Network._fields))


def _calibrate_confidence(readout: Readout, validation: Records) -> None:
    """Scale the logits to the best log-likelihood. The design's loss leaves them too sure; no decision changes."""
    logits = torch.tensor(
        np.concatenate([readout.scores(c.traces)[:, readout.readout_index].copy() for c in validation.chunks()])
    )
    labels = torch.tensor(validation.labels)
    scale = min(np.geomspace(0.05, 2, 80), key=lambda s: float(torch.nn.functional.cross_entropy(s * logits, labels)))
    for parameter in (readout.head.weights, readout.head.bias):
        if parameter is not None:
            parameter.data *= scale


@dataclass(frozen=True, eq=False)
class _Search:
    train: Shots
    validation: Shots
    states: int
    settings: DesignSettings
    device: str
    progress: bool

    def next_round(self, earlier: list[Arrays]) -> Arrays:
        random = np.random.default_rng([self.settings.seed, len(earlier)])
        start = self._fresh(random)
        if len(earlier) >= self.settings.starts:
            ranked = sorted(earlier, key=lambda result: result["loss"][0])
            parent = _reservoir(ranked[min(int(random.exponential(2)), len(ranked) - 1)])
            kept = torch.arange(parent.nodes) != int(random.integers(parent.nodes))
            start = KerrReservoir(
                torch.where(kept[:, None] & kept, parent.coupling, start.coupling / 2),
                torch.where(kept[:, None], parent.input_weights, start.input_weights),
                torch.where(kept, parent.nonlinearity, start.nonlinearity),
                torch.where(kept, parent.gamma, start.gamma),
            )
        network = TunableNetwork(start, self.settings.limits)
        head = self._first_head(network, random)
        return self._tune(network, head, self.settings.steps, self.settings.learning_rate, int(random.integers(2**31)))

    def polish(self, best: Arrays) -> Arrays:
        network = TunableNetwork(_reservoir(best), self.settings.limits)
        rate = self.settings.learning_rate / 2
        return self._tune(network, self.head_of(best), self.settings.polish_steps, rate, self.settings.seed)

    def head_of(self, result: Arrays) -> LinearHead:
        head = LinearHead(self.states, self.settings.nodes, bias=True)
        head.set_vector(result["head"].copy())
        return head

    def _fresh(self, random: np.random.Generator) -> KerrReservoir:
        limits, nodes = self.settings.limits, self.settings.nodes
        slowest, fastest = np.log(limits.gamma)
        return KerrReservoir.random(
            nodes,
            gamma=tuple(np.exp(random.uniform(0.7 * slowest + 0.3 * fastest, fastest, nodes))),
            alpha=limits.alpha,
            nonlinearity=limits.nonlinearity / 2,
            mu=limits.mu * random.choice([0.2, 0.5, 1.0]),
            inputs=self.train.signal.shape[2],
            seed=int(random.integers(2**31)),
        )

    def _first_head(self, network: TunableNetwork, random: np.random.Generator) -> LinearHead:
        some = stratified_order(self.train.labels.numpy(), int(random.integers(2**31)))[:_HEAD_SHOTS]
        quadratures = final_quadratures(network(), self.train.signal[some], self.train.step).numpy()
        quadratures += self.settings.noise * random.standard_normal(quadratures.shape, np.float32)
        prior = ridge(self.states, 2 * self.settings.nodes, 1e-4, bias=True)
        fit = NewtonFit(CrossEntropy(design_matrix(quadratures, bias=True), self.train.labels[some].numpy(), prior))
        fit.run(50)
        return self.head_of({"head": fit.vector})

    def _tune(self, network: TunableNetwork, head: LinearHead, steps: int, rate: float, seed: int) -> Arrays:
        module = DesignModule(network, head, self.train, self.settings, steps, rate, seed)
        kind, _, number = self.device.partition(":")
        options = {"accelerator": kind, "devices": [int(number)] if number else 1, "gradient_clip_val": 0.3}
        # Fused rounds are over in seconds; the bar over rounds is enough for them.
        bar = "Tuning" if self.progress and self.settings.solver != "fused" else None
        with quiet_trainer(
            bar=bar,
            logger=False,
            max_steps=steps,
            **options,
        ) as trainer:
            trainer.fit(module, module.batches())
        module.generator.manual_seed(self.settings.seed)  # every round meets the same chips and noise
        loss = module.losses(self.validation, torch.arange(len(self.validation.labels))).mean()
        tuned = {name: value.detach().cpu().numpy() for name, value in network()._asdict().items()}
        return tuned | {"head": head.vector(), "loss": np.array([float(loss)])}
