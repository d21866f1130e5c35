"""Simulated shots and conditional states, beside QuTiP, dynamiqs and the bare matrix products."""

import importlib.util
import tempfile
from functools import partial

import numpy as np
import torch

from benchmarks.speed import peers
from benchmarks.speed.measure import alternated, isolated, median_time, process_time, timed
from kerr_readout.report.page import Table
from kerr_readout.simulate.conditional import conditional_state
from kerr_readout.simulate.scheme import build_scheme
from kerr_readout.simulate.simulator import BLOCK_SHOTS, Simulator
from kerr_readout.simulate.system import System

_EFFICIENCIES = (1.0, 0.5)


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


def _by_command(simulator: Simulator, quick: bool) -> float:
    """Seconds for each further shot of `simulate.py`, which leaves out the time that it takes to start."""
    few, many = (BLOCK_SHOTS, 8 * BLOCK_SHOTS) if quick else (4000, 16_000)
    with tempfile.TemporaryDirectory() as folder:
        keys = "system=jc", f"data.duration={simulator.duration}", "cache_dir=null", f"out={folder}/shots.h5"
        runs = (partial(process_time, "simulate", *keys, f"shots={shots}") for shots in (few, many))
        short, long = alternated(1 if quick else 3, *runs)
    return (long - short) / (many - few)


def _shown(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def _row(name: str, setting: str, seconds: float, bare: float) -> dict[str, str]:
    return {"Solver": name, "Setting": setting, "ms a shot": _shown(1e3 * seconds), "× bare": _shown(seconds / bare)}


def _timed_row(name: str, timing: peers.Timing, peak: float, bare: float) -> dict[str, str]:
    more = {"Miss": f"{timing.excess:.3f}", "Compile (s)": f"{timing.first_call:.1f}", "Peak MB": f"{peak:,.0f}"}
    return _row(name, timing.setting, timing.seconds, bare) | more


def _conditional_row(efficiency: float, duration: float, shots: int, smesolve: peers.Timing | None) -> list[str]:
    system = System("jc", efficiency=efficiency)

    def a_shot(shots: int, duration: float) -> float:
        some = Simulator(system, duration=duration, backend="fused").records(shots)
        return timed(partial(conditional_state, system, some.traces, some.dt, np.eye(4)[some.labels]))[0] / shots

    a_shot(1, duration)  # compilation is not timed
    seconds = a_shot(shots, duration)
    peer = [f"{1e3 * smesolve.seconds:,.0f}", _shown(smesolve.seconds / seconds)] if smesolve else ["", ""]
    grown = a_shot(10 * shots, duration) * 10, a_shot(shots, 10 * duration)
    return [f"{efficiency:g}", f"{1e3 * seconds:.1f}", *peer, *(f"{each / seconds:.1f}" for each in grown)]


def shots(quick: bool) -> list[Table]:
    simulator = Simulator(System("jc"), duration=0.5 if quick else 10.0)
    problem = peers.Problem(simulator.levels, simulator.duration)
    installed = {name for name in ("qutip", "dynamiqs") if importlib.util.find_spec(name)}
    expected = isolated(peers.mesolve_means, problem)[0] if "qutip" in installed else None
    results = {}
    for backend in ("fused", "torchsde"):
        own = Simulator(simulator.system, duration=simulator.duration, backend=backend)
        results[f"kerr-readout, {backend}"] = isolated(_ours, own, BLOCK_SHOTS if quick else 2048, problem, expected)
    bare = _bare_products(simulator)
    by_command = _by_command(simulator, quick)
    smesolves: dict[float, peers.Timing] = {}
    if expected is not None:
        smesolves, peak = isolated(peers.smesolve, problem, expected, _EFFICIENCIES)
        results["QuTiP smesolve"] = smesolves[1.0], peak
        if "dynamiqs" in installed:
            results["dynamiqs dssesolve"] = isolated(peers.dssesolve, problem, expected, 8 if quick else 32)

    rows = [_timed_row(name, timing, peak, bare) for name, (timing, peak) in results.items()]
    rows.append(_row("simulate.py, each further shot", "torchsde", by_command, bare))
    rows.append(_row("Bare matrix products", "dense, complex64", bare, bare))
    caption = (
        f"JC shots of {simulator.duration:g}/κ, {simulator.levels} levels. "
        f"Miss: beyond 3 s.e. of mesolve (limit {peers.TOLERANCE})."
    )
    if len(installed) < 2:
        caption += " Some peers are missing: pip install '.[peers]'."

    header = ["η", "ms a shot", "smesolve (ms)", "× faster", "10 × the shots: × time", "10 × the length: × time"]
    conditional = [
        _conditional_row(efficiency, simulator.duration, 4 if quick else 64, smesolves.get(efficiency))
        for efficiency in _EFFICIENCIES
    ]
    return [Table.of_rows(rows, caption), Table(header, conditional, "Conditional states of such shots")]
