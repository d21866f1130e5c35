"""`train.py` on a chip's points, from its start to its page, as the qubits and a sweep's settings grow."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.measure import GROWTH_HEADER, command_time, growth_rows, isolated
from kerr_readout.report.page import Table
from kerr_readout.simulate.synthetic import LabChip

_AMPLITUDES = (0.2, 1.4)


def _train(qubits: int, settings: int, shots: int) -> tuple[float, float]:
    amplitudes = np.linspace(*_AMPLITUDES, settings).tolist() if settings > 1 else [1.0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chip.h5")
        LabChip(qubits, amplitudes).write(path, shots)
        return isolated(command_time, "train", f"data.path={path}", f"hydra.run.dir={folder}/run")


def _growth(sizes: list[tuple[int, int]], shots: int, repeats: int) -> list[list[str]]:
    """Of each (qubits, settings). They take turns, so that a slow spell of the machine hits all alike."""
    medians = np.median([[_train(*size, shots) for size in sizes] for _ in range(repeats)], axis=0)
    names = [f"{qubits} qubit(s), {settings} setting(s)" for qubits, settings in sizes]
    return growth_rows(dict(zip(names, map(tuple, medians), strict=True)))


def chip(quick: bool) -> list[Table]:
    shots, repeats = (400, 1) if quick else (4000, 3)
    series = [[(1, 1), (2, 2)]] if quick else [[(1, 1), (21, 1)], [(21, 1), (210, 1)], [(1, 20), (1, 200)]]
    rows = [row for sizes in series for row in _growth(sizes, shots, repeats)]
    return [Table(GROWTH_HEADER, rows, f"train.py on {shots:,} points of each qubit at each setting")]
