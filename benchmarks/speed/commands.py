"""The commands, as a user starts them."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.devices import QUICK_DESIGN
from benchmarks.lab_device import LabDevice
from benchmarks.speed.measure import alternated, process_time, python_time, timed
from kerr_readout.design.network.search import tailor_readout
from kerr_readout.design.network.settings import TAILORED
from kerr_readout.report.page import Table
from kerr_readout.reservoir.fit import fit_readout
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.twin.model import Twin
from kerr_readout.workflows.stored import label_file


def _row(name: str, seconds: float, reference: str, base: float) -> list[str]:
    return [name, f"{seconds:.2f}", reference, f"{base:.2f}", f"{seconds / base:.2f}"]


def _table(rows: list[list[str]]) -> list[Table]:
    return [Table(["Work", "Seconds", "Against", "Seconds", "Ratio"], rows)]


def startup(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        run = f"hydra.run.dir={folder}"
        bare, helped, mistyped, libraries, main_job = alternated(
            1 if quick else 3,
            partial(python_time, "import torch"),
            partial(process_time, "train", "--help"),
            partial(process_time, "train", "reservoir.gama=1", run, status=2),
            partial(python_time, "import torch, lightning"),
            partial(process_time, "train", "reservoir=k5", "cache_dir=null", run),
        )
    return _table(
        [
            _row("--help", helped, "import torch", bare),
            _row("A mistyped key", mistyped, "import torch", bare),
            _row("train.py reservoir=k5, no shots cached", main_job, "import torch, lightning", libraries),
        ]
    )


def pulse(quick: bool) -> list[Table]:
    """On the twin of 4,000 shots of the tutorial's device."""
    with tempfile.TemporaryDirectory() as folder:
        Twin().fit(LabDevice().records(4000, 0)).save(model := Path(folder, "twin.safetensors"))
        run = f"hydra.run.dir={folder}"
        design = partial(process_time, "pulse", f"model={model}", "played=1280ns", run)
        main_job, for_slot, for_error = alternated(
            1 if quick else 3,
            partial(process_time, "train", "reservoir=k5", "cache_dir=null", run),
            partial(design, "slot=400ns"),
            partial(design, "error=10%"),
        )
    times = {"pulse.py slot=400ns": for_slot, "pulse.py error=10%": for_error}
    return _table([_row(name, seconds, "train.py reservoir=k5", main_job) for name, seconds in times.items()])


@contextlib.contextmanager
def _every_core_busy() -> Iterator[None]:
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def busy(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        options = "system=jc", f"shots={256 if quick else 4096}", "cache_dir=null", f"out={folder}/shots.h5"
        idle = process_time("simulate", *options)
        with _every_core_busy():
            return _table([_row("simulate.py, every core busy", process_time("simulate", *options), "idle", idle)])


def predict(quick: bool) -> list[Table]:
    shots, rows = LabDevice().records(2000, 0), []
    models = {
        "tailored": tailor_readout(shots[:400], QUICK_DESIGN if quick else TAILORED),
        "random": fit_readout(shots[:400], KerrReservoir.random(), solver="fused"),
    }
    with tempfile.TemporaryDirectory() as folder:
        path, out, kernel = Path(folder, "shots.npy"), Path(folder, "labels.csv"), shots.state_means()[1].ravel()

        def in_numpy() -> None:
            traces = np.load(path)
            np.savetxt(out.with_name("numpy.csv"), traces.reshape(len(traces), -1) @ kernel > 0, "%d")

        for kind in ("int16", "float64"):
            np.save(path, np.tile(shots.traces.astype(kind), (1 if quick else 50, 1, 1)))
            works: list[Callable[[], object]] = [in_numpy]
            works += [partial(label_file, model, path, out) for model in models.values()]
            # The best of several: NumPy's time swings fivefold with the cost of fresh memory, which would flatter us.
            bare, *ours = np.min([[timed(work)[0] for work in works] for _ in range(1 if quick else 7)], axis=0)
            for name, seconds in zip(models, ours, strict=True):
                rows.append(_row(f"Labelling {kind} with a {name} network", seconds, "a matched filter in NumPy", bare))
    return _table(rows)
