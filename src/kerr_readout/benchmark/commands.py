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

from kerr_readout.benchmark.measure import median_time, timed
from kerr_readout.readout.fit import fit_readout
from kerr_readout.report.table import Table
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.synthetic.lab_device import LabDevice
from kerr_readout.tasks.labelling import label_file
from kerr_readout.twin.model import Twin


def _python(code: str, *arguments: str, status: int = 0, package: Path | None = None) -> float:
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    run = partial(subprocess.run, [sys.executable, "-c", code, *arguments], capture_output=True, env=environment)
    seconds, result = timed(run)
    assert result.returncode == status, result.stderr
    return seconds


def _command(name: str, *arguments: str, status: int = 0, package: Path | None = None) -> float:
    return _python(f"from kerr_readout.apps.{name} import main; main()", *arguments, status=status, package=package)


def _alternated(repeats: int, *works: Callable[[], float]) -> np.ndarray:
    """Median times, taken in turn so that a slow spell of the machine hits all alike."""
    return np.median([[work() for work in works] for _ in range(repeats)], axis=0)


def _row(name: str, seconds: float, reference: str, base: float) -> list[str]:
    return [name, f"{seconds:.2f}", reference, f"{base:.2f}", f"{seconds / base:.2f}"]


def _table(rows: list[list[str]]) -> list[Table]:
    return [Table(["Work", "Seconds", "Against", "Seconds", "Ratio"], rows)]


def startup(quick: bool) -> list[Table]:
    """KERR_READOUT_OLDER names a folder with another release's `kerr_readout`, to time the main job against."""
    repeats, older = 1 if quick else 3, os.environ.get("KERR_READOUT_OLDER")
    with tempfile.TemporaryDirectory() as folder:
        run = f"hydra.run.dir={folder}"
        bare, helped, mistyped = _alternated(
            repeats,
            partial(_python, "import torch"),
            partial(_command, "train", "--help"),
            partial(_command, "train", "reservoir.gama=1", run, status=2),
        )
        train = partial(_command, "train", "reservoir=k5", "cache_dir=null", run)
        other = partial(train, package=Path(older)) if older else partial(_python, "import torch, lightning")
        ours, theirs = _alternated(repeats, train, other)
    return _table(
        [
            _row("--help", helped, "import torch", bare),
            _row("A mistyped key", mistyped, "import torch", bare),
            _row(
                "train.py, no shots cached", ours, "the older release" if older else "import torch, lightning", theirs
            ),
        ]
    )


def pulse(quick: bool) -> list[Table]:
    """On the twin of 4,000 shots of the tutorial's device."""
    with tempfile.TemporaryDirectory() as folder:
        Twin().fit(LabDevice().records(4000, 0)).save(model := Path(folder, "twin.safetensors"))
        run = f"hydra.run.dir={folder}"
        design = partial(_command, "pulse", f"model={model}", "played=1280ns", run)
        main_job, for_slot, for_error = _alternated(
            1 if quick else 3,
            partial(_command, "train", "reservoir=k5", "cache_dir=null", run),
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
        idle = _command("simulate", *options)
        with _every_core_busy():
            return _table([_row("simulate.py, every core busy", _command("simulate", *options), "idle", idle)])


def predict(quick: bool) -> list[Table]:
    shots, rows = LabDevice().records(2000, 0), []
    model = fit_readout(shots[:400], KerrReservoir.random(), solver="fused")
    with tempfile.TemporaryDirectory() as folder:
        path, out, kernel = Path(folder, "shots.npy"), Path(folder, "labels.csv"), shots.state_means()[1].ravel()

        def in_numpy() -> None:
            traces = np.load(path)
            np.savetxt(out, traces.reshape(len(traces), -1) @ kernel > 0, "%d")

        for kind in ("int16", "float64"):
            np.save(path, np.tile(shots.traces.astype(kind), (1 if quick else 50, 1, 1)))
            bare, seconds = (median_time(work, 3) for work in (in_numpy, partial(label_file, model, path, out)))
            rows.append(_row(f"Labelling {kind} with a random network", seconds, "a matched filter in NumPy", bare))
    return _table(rows)
