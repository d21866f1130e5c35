"""How time and memory grow with shots, record length, qubits and file size."""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from benchmarks.speed.measure import command_time, isolated, timed
from kerr_readout.data.store import write_records
from kerr_readout.report.page import Table
from kerr_readout.simulate.simulator import BLOCK_SHOTS, Simulator
from kerr_readout.simulate.system import System

_DETUNINGS, _SHIFTS = (180, 130, 230, 280, 330), (1.8, 1.3, 0.9, 0.6, 0.35)


def _write(simulator: Simulator, shots: int) -> float:
    Simulator(simulator.system, duration=simulator.dt, backend=simulator.backend).records(1)  # load the back end
    with tempfile.TemporaryDirectory() as folder:
        return timed(partial(write_records, Path(folder, "records.h5"), simulator.stream(shots), shots))[0]


def records(quick: bool) -> list[Table]:
    few, short = (BLOCK_SHOTS, 0.1) if quick else (10_000, 10.0)
    rows = []
    for backend in ("torchsde", "fused"):
        runs = {
            (shots, duration): isolated(_write, Simulator(System("jc"), duration=duration, backend=backend), shots)
            for shots, duration in ((few, short), (10 * few, short), (few, 10 * short))
        }
        base_seconds, base_peak = runs[few, short]
        for (shots, duration), (seconds, peak) in runs.items():
            rows.append(
                [
                    backend,
                    f"{shots:,}",
                    f"{duration:g}",
                    f"{seconds:.1f}",
                    f"{seconds / base_seconds:.1f}",
                    f"{peak:.0f}",
                    f"{peak / base_peak:.2f}",
                ]
            )
    return [
        Table(
            ["Back end", "Shots", "Length (1/κ)", "Seconds", "× first", "Peak MB", "× first"],
            rows,
            "JC shots, written to disk as they come",
        )
    ]


def qubits(quick: bool) -> list[Table]:
    rows = []
    for count in range(1, 3 if quick else 6):
        detunings = np.array(_DETUNINGS[:count])
        system = System(qubit_detuning=tuple(detunings), coupling=tuple(np.sqrt(detunings * _SHIFTS[:count])))
        simulators = [
            Simulator(system, duration=0.5 if quick else 10.0, backend=backend) for backend in ("torchsde", "fused")
        ]
        runs = [isolated(_write, simulator, BLOCK_SHOTS) for simulator in simulators]
        sizes = (
            count,
            simulators[0].levels,
            simulators[0].levels * 2**count,
            simulators[0].samples * simulators[0].substeps,
        )
        rows.append(
            [
                *map(str, sizes),
                *(f"{1e3 * seconds / BLOCK_SHOTS:.2f}" for seconds, _ in runs),
                f"{max(peak for _, peak in runs):.0f}",
            ]
        )
    header = ["Qubits", "Levels", "Dimension", "Steps", "torchsde (ms a shot)", "fused (ms a shot)", "Peak MB"]
    return [Table(header, rows, f"Dispersive, with χ the first of {_SHIFTS}")]


def _make_file(path: Path, shots: int) -> None:
    """Two states, sorted, with I and Q interleaved in 1,540 doubles a shot, like QICK's public set."""
    random, shape = np.random.default_rng(0), (shots, 1540)
    labels = (np.arange(shots) >= shots // 2).astype(int)
    np.save(path.with_name("labels.npy"), labels)
    with contextlib.ExitStack() as stack:
        if path.suffix == ".npy":
            target = np.lib.format.open_memmap(path, "w+", float, shape)
        else:
            target = stack.enter_context(h5py.File(path, "w")).create_dataset("records", shape, float)
        for start in range(0, shots, 2000):
            part = labels[start : start + 2000, None]
            target[start : start + 2000] = random.normal(0, 800, (len(part), 1540)) + part * np.tile([100, -60], 770)


def files(quick: bool) -> list[Table]:
    rows = []
    for suffix in (".npy",) if quick else (".npy", ".h5"):
        for shots in (500,) if quick else (16_300, 163_000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "shots" + suffix)
                _make_file(path, shots)
                data = f"data.path={path}", "data.dt=2ns", "data.iq=interleaved"
                labels = f"data.labels={folder}/labels.npy"
                train = isolated(command_time, "train", *data, labels, f"hydra.run.dir={folder}")
                predict = isolated(
                    command_time, "predict", *data, f"model={folder}/model.safetensors", f"out={folder}/labels.csv"
                )
                rows.append(
                    [suffix, f"{path.stat().st_size / 1e9:.1f}", *(f"{value:.0f}" for value in (*train, *predict))]
                )
    return [Table(["File", "GB", "train.py (s)", "Peak MB", "predict.py (s)", "Peak MB"], rows, "Files read in chunks")]
