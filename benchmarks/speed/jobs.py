"""Whole runs: the main job and tailoring, and a feedline's file that is larger than the memory allowed."""

import json
import os
import resource
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from benchmarks.devices import QUICK_DESIGN, LabLine
from benchmarks.lab_device import LabDevice
from benchmarks.speed.measure import alternated, command_time, isolated, process_time
from kerr_readout.report.page import Table
from kerr_readout.report.run_folder import METRICS, MODEL
from kerr_readout.workflows.simulation import simulate_file

_QUICK_KEYS = [f"reservoir.{key}={getattr(QUICK_DESIGN, key)}" for key in ("starts", "swaps", "steps", "polish_steps")]
_SPACING_KEY = f"data.dt={LabDevice().dt:g}ns"
_BLOCK_SHOTS = 2000
# Bytes that the process may allocate: well under the larger file's size.
_MEMORY_CAP = 1_500_000_000


def _write_line(path: Path, line: LabLine, blocks: int) -> tuple[str, ...]:
    """In double precision, as many labs save it. Returns the keys that read it."""
    shots = blocks * _BLOCK_SHOTS
    with h5py.File(path, "w") as file:
        traces = file.create_dataset("records", (shots, LabDevice().samples, 2), float)
        labels = file.create_dataset("labels", (shots, line.qubits), int)
        for block in range(blocks):
            records = line.records(_BLOCK_SHOTS, block)
            rows = np.s_[block * _BLOCK_SHOTS : (block + 1) * _BLOCK_SHOTS]
            traces[rows] = records.traces
            labels[rows] = records.labels
    tones = ",".join(f"{tone:g}MHz" for tone in line.tones)
    return "data=file", f"data.path={path}", _SPACING_KEY, f"data.tones=[{tones}]"


def _fidelity(folder: Path) -> str:
    result = json.loads((folder / METRICS).read_bytes())["reservoir"]
    return f"{result['fidelity']:.4f}"


def _job_row(name: str, keys: tuple[str, ...], repeats: int, folder: Path, older: Path | None) -> dict[str, str]:
    releases = {folder / "ours": None} | ({folder / "older": older} if older else {})
    runs = [
        partial(process_time, "train", *keys, "cache_dir=null", f"hydra.run.dir={run}", package=package)
        for run, package in releases.items()
    ]
    seconds = alternated(repeats, *runs)
    row = {"train.py": name, "Seconds": f"{seconds[0]:.1f}", "Fidelity": _fidelity(folder / "ours")}
    if older:
        row["Older: seconds"] = f"{seconds[1]:.1f}"
        row["Older: fidelity"] = _fidelity(folder / "older")
        row["Ratio"] = f"{seconds[0] / seconds[1]:.2f}"
    return row


def jobs(quick: bool) -> list[Table]:
    """KERR_READOUT_OLDER may name a folder with another release's `kerr_readout`, to time beside this one."""
    older = Path(os.environ["KERR_READOUT_OLDER"]) if "KERR_READOUT_OLDER" in os.environ else None
    tailored = "reservoir=tailored", *(_QUICK_KEYS if quick else ())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate_file("lab", folder / "qubit.h5", 2000 if quick else 21_000)
        qubit = "data=file", f"data.path={folder / 'qubit.h5'}", "data.train_shots=1000"
        line = *_write_line(folder / "line.h5", LabLine(2 if quick else 5), 1 if quick else 6), "data.train_shots=1000"
        # These compile each release's kernels, which is not timed.
        _job_row("", ("reservoir=tailored", *_QUICK_KEYS, "data.test_shots=40"), 1, folder, older)
        rows = [
            _job_row("The main job", ("reservoir=k5",), 1 if quick else 5, folder, older),
            _job_row("Tailoring one qubit", (*qubit, *tailored), 1, folder, older),
            _job_row("Tailoring a feedline", (*line, *tailored), 1, folder, older),
        ]
    return [Table.of_rows(rows, "With nothing cached. The fidelity is the network's.")]


def _capped(name: str, *keys: str) -> float:
    resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_CAP, _MEMORY_CAP))
    return command_time(name, *keys)


def big_feedline(quick: bool) -> list[Table]:
    rows = []
    for blocks in (1,) if quick else (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "line.h5")
            data = _write_line(path, LabLine(2 if quick else 5), blocks)
            keys = ("baselines=[lda]", "solver=fused") if quick else ()
            train = isolated(_capped, "train", *data, *keys, f"hydra.run.dir={folder}")
            # Labelling takes the tones from the model.
            without_tones = f"data.path={path}", _SPACING_KEY
            predict = isolated(
                _capped, "predict", *without_tones, f"model={folder}/{MODEL}", f"out={folder}/labels.csv"
            )
            sizes = f"{path.stat().st_size / 1e9:.1f}", f"{blocks * _BLOCK_SHOTS:,}"
            rows.append([*sizes, *(f"{value:,.0f}" for value in (*train, *predict)), _fidelity(Path(folder))])
    header = ["GB", "Shots", "train.py (s)", "Peak MB", "predict.py (s)", "Peak MB", "Fidelity"]
    return [Table(header, rows, f"A feedline's file, in a process that may allocate {_MEMORY_CAP / 1e9:g} GB")]
