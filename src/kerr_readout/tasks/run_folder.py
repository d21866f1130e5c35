"""The folder that holds one run's results, and nothing of an earlier run's."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.classifier.model import Model
from kerr_readout.errors import NotStorableError
from kerr_readout.files import atomic_path, require_not_input, write_json
from kerr_readout.records.shots import Shots
from kerr_readout.report.page import Section, write_page
from kerr_readout.tasks.classify.baselines import NETWORK
from kerr_readout.tasks.classify.metrics import TOP_LEVEL
from kerr_readout.threads import thread_count

METRICS_VERSION = 1
MODEL = "model.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
EXAMPLE_SHOTS = "example_shots.npy"
_EXAMPLES = 20


def method_path(folder: Path, name: str, main: str) -> Path:
    return folder / MODEL if name == main else _baseline_path(folder, name)


def _baseline_path(folder: Path, name: str) -> Path:
    return folder / "baselines" / f"{name}.safetensors"


def _earlier_baselines(folder: Path) -> list[Path]:
    """The files in `baselines` that the folder's last run says are its own."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        metrics = json.loads((folder / METRICS).read_bytes())
        names = {*metrics["baselines"], *(name for name in TOP_LEVEL if name in metrics)}
        return [path for path in (folder / "baselines").glob("*.safetensors") if path.stem in names]
    return []


def require_free(folder: Path, baselines: Iterable[str], inputs: Sequence[Path], key: str) -> None:
    """Refuse a folder in which the run would replace or remove one of its inputs."""
    own = [folder / name for name in (MODEL, METRICS, REPORT)]
    for path in (*own, *(_baseline_path(folder, name) for name in baselines), *_earlier_baselines(folder)):
        require_not_input(path, inputs, key)


def write_methods(folder: Path, methods: Mapping[str, Model], main: str) -> tuple[dict[str, str], list[str]]:
    """Store every method in the place of the earlier run's.

    Returns why any could not be stored, by name, and warnings on files that are not this run's.
    """
    stale = set(_earlier_baselines(folder))
    written = set()
    unsaved = {}
    for name, method in methods.items():
        paths = [folder / MODEL] if name == main else []
        paths += [] if name == NETWORK else [_baseline_path(folder, name)]
        try:
            for path in paths:
                method.save(path)
                written.add(path)
        except NotStorableError as error:
            unsaved[name] = str(error)
            stale.update(paths)
    for path in stale - written:
        path.unlink(missing_ok=True)
    remarks = [f"{name} is scored, but not saved. {reason}" for name, reason in unsaved.items()]
    if foreign := sorted(path.name for path in set((folder / "baselines").glob("*.safetensors")) - written):
        remarks.append(f"The folder's baselines also has {', '.join(foreign)}, which this run did not write.")
    return unsaved, remarks


def write_examples(folder: Path, shots: Shots) -> None:
    """A few shots to try the stored models on, for a run whose own are in no file."""
    # As many shots as samples or channels would leave the axes in doubt.
    count = next(count for count in range(min(_EXAMPLES, len(shots)), 0, -1) if count not in shots.traces.shape[1:])
    with atomic_path(folder / EXAMPLE_SHOTS) as scratch, scratch.open("wb") as stream:
        np.save(stream, shots.traces[:count])


def write_report(folder: Path, sections: Sequence[Section], settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the metrics."""
    metrics: dict[str, Any] = {"version": METRICS_VERSION, "config": settings, "threads": thread_count()}
    for section in sections:
        metrics |= section.metrics
    write_json(folder / METRICS, metrics)
    write_page(folder / REPORT, "Qubit readout", sections, settings=settings)
    return metrics
