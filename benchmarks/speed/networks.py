"""The network's two solvers, alone and in a sweep over networks."""

from functools import partial

from benchmarks.speed.measure import median_time, timed
from kerr_readout.methods.score import score
from kerr_readout.report.page import Table
from kerr_readout.reservoir.fit import fit_ensemble, fit_readout
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import System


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
