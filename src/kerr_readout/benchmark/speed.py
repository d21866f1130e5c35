"""The three things users wait on: shots, sweeps and prediction."""

import importlib.util
from functools import partial

import numpy as np
import torch

from kerr_readout.benchmark import peers
from kerr_readout.benchmark.measure import isolated, median_time, timed
from kerr_readout.classifier.evaluation import score
from kerr_readout.quantum.conditional import conditional_state
from kerr_readout.quantum.scheme import build_scheme
from kerr_readout.quantum.simulator import BLOCK_SHOTS, Simulator
from kerr_readout.quantum.system import System
from kerr_readout.readout.ensemble import fit_ensemble
from kerr_readout.readout.fit import fit_readout
from kerr_readout.report.table import Table
from kerr_readout.reservoir.network import KerrReservoir


def _ours(simulator: Simulator, shots: int, problem: peers.Problem, expected: peers.Expected | None) -> peers.Timing:
    first = timed(partial(simulator.records, BLOCK_SHOTS))[0]
    seconds = median_time(partial(simulator.records, shots), 3) / shots
    # A sample is the mean over its bin, so the value at a bin's edge is extrapolated from the last two.
    signal = simulator.trajectories(4 * shots).signal[..., 0]
    at_edges = 1.5 * signal[:, problem.checked - 1] - 0.5 * signal[:, problem.checked - 2]
    miss = np.nan if expected is None else peers.excess(at_edges.reshape(-1, 4, 10).swapaxes(0, 1), expected)
    return peers.Timing(
        f"split step, h = {simulator.dt / simulator.substeps:g}", seconds, max(0.0, first - seconds * BLOCK_SHOTS), miss
    )


def _bare_products(simulator: Simulator) -> float:
    """Seconds a shot for the dense matrix products alone, at their best batch size."""
    scheme = build_scheme(simulator.qubit_system, simulator.levels, simulator.dt, simulator.substeps)
    propagator = torch.from_numpy(scheme.propagator[0].toarray())

    def a_shot(batch: int) -> float:
        state = torch.ones(len(propagator), batch, dtype=propagator.dtype)
        product = partial(torch.mm, propagator, state, out=torch.empty_like(state))
        return median_time(lambda: [product() for _ in range(simulator.samples * simulator.substeps)], 3) / batch

    return min(map(a_shot, (256, 512, 1024)))


def shots(quick: bool) -> list[Table]:
    simulator = Simulator(System("jc"), duration=0.5 if quick else 10.0)
    problem, count = peers.Problem(simulator.levels, simulator.duration), BLOCK_SHOTS if quick else 2048
    installed = {name for name in ("qutip", "dynamiqs") if importlib.util.find_spec(name)}
    expected = isolated(peers.mesolve_means, problem)[0] if "qutip" in installed else None
    results = {
        f"kerr-readout, {backend}": isolated(
            _ours, Simulator(simulator.system, duration=simulator.duration, backend=backend), count, problem, expected
        )
        for backend in ("fused", "torchsde")
    }
    ours = [timing.seconds for timing, _ in results.values()]
    notes = "" if len(installed) == 2 else " Some peers are missing: pip install '.[peers]'."
    if expected is not None:
        results["QuTiP smesolve"] = isolated(peers.smesolve, problem, expected)
        if "dynamiqs" in installed:
            results["dynamiqs dssesolve"] = isolated(peers.dssesolve, problem, expected, 8 if quick else 32)

    def ratios(seconds: float) -> list[str]:
        return [f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}" for ratio in (seconds / ours[0], seconds / ours[1])]

    rows = [
        [
            name,
            t.setting,
            f"{1e3 * t.seconds:,.2f}",
            *ratios(t.seconds),
            f"{t.excess:.3f}",
            f"{t.first_call:.1f}",
            f"{peak:,.0f}",
        ]
        for name, (t, peak) in results.items()
    ]
    bare = _bare_products(simulator)
    rows.append(["Bare matrix products", "dense, complex64", f"{1e3 * bare:.2f}", *ratios(bare), "", "", ""])
    header = ["Solver", "Setting", "ms a shot", "× fused", "× torchsde", "Miss", "Compile (s)", "Peak MB"]
    caption = (
        f"JC shots of {simulator.duration:g}/κ, {simulator.levels} levels. "
        f"Miss: beyond 3 s.e. of mesolve (limit {peers.TOLERANCE}).{notes}"
    )
    tables = [Table(header, rows, caption)]

    rows = []
    for efficiency in (1.0, 0.5):
        system = System("jc", efficiency=efficiency)
        some = Simulator(system, duration=simulator.duration, backend="fused").records(4 if quick else 64)
        seconds = timed(partial(conditional_state, system, some.traces, some.dt, np.eye(4)[some.labels]))[0] / len(some)
        ratio = f"{results['QuTiP smesolve'][0].seconds / seconds:.0f}" if "QuTiP smesolve" in results else ""
        rows.append([f"Conditional state, JC, η = {efficiency:g}", f"{1e3 * seconds:.0f}", ratio])
    return [*tables, Table(["Work", "ms a shot", "× faster than smesolve at η = 1"], rows)]


def reservoir(quick: bool) -> list[Table]:
    records, network = Simulator(System(), backend="fused").records(64 if quick else 1240), KerrReservoir.random()
    solve = {solver: partial(network, records.traces, records.dt, solver=solver) for solver in ("torchdiffeq", "fused")}
    gap = float((solve["fused"]() - solve["torchdiffeq"]()).abs().max() / solve["fused"]().abs().max())
    slow, fast = median_time(solve["torchdiffeq"], 1 if quick else 7), median_time(solve["fused"], 1 if quick else 50)
    row = [
        f"K = 5, {len(records):,} shots",
        f"{1e3 * slow:.0f}",
        f"{1e3 * fast:.1f}",
        f"{slow / fast:.1f}",
        f"{gap:.0e}",
    ]
    return [Table(["Reservoir", "torchdiffeq (ms)", "fused (ms)", "Ratio", "Largest relative difference"], [row])]


def ensemble(quick: bool) -> list[Table]:
    simulator, count = Simulator(System(), backend="fused"), 2 if quick else 100
    train, test = simulator.records(40), simulator.records(1200, split="test")
    networks = [KerrReservoir.random(seed=seed) for seed in range(count)]

    def singly(some: list[KerrReservoir], solver: str) -> list[float]:
        return [score(fit_readout(train, network, solver=solver), test).fidelity for network in some]

    singly(networks[:1], "torchdiffeq")  # imports and compilation are not timed
    batched = fit_ensemble(train, networks, test)
    fast = median_time(partial(fit_ensemble, train, networks, test), 1 if quick else 3)
    rows = []
    for solver in ("torchdiffeq", "fused"):
        slow, fidelities = timed(partial(singly, networks, solver))
        gap = max(abs(alone - result.fidelity) for alone, (_, result) in zip(fidelities, batched, strict=True))
        rows.append(
            [f"fit_readout(solver={solver!r}), score", f"{slow:.1f}", f"{fast:.2f}", f"{slow / fast:.1f}", f"{gap:.4f}"]
        )
    return [
        Table(
            [
                f"{count} networks, singly by",
                "Singly (s)",
                "fit_ensemble (s)",
                "Ratio",
                "Largest difference in fidelity",
            ],
            rows,
        )
    ]
