"""The folder that holds one run's results, and nothing of an earlier run's."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.classifier.model import AnyModel, qubits_of, users_class
from kerr_readout.classifier.storage.saving import contents_of
from kerr_readout.errors import NotStorableError
from kerr_readout.files import atomic_path, require_not_input, write_json
from kerr_readout.report.page import Section, write_page
from kerr_readout.tasks.classify.baselines import CHOSEN, NETWORK
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.classify.metrics import TOP_LEVEL
from kerr_readout.tasks.sources import Splits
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


@dataclass(frozen=True, eq=False)
class Files:
    """What a run will store and remove. It is known before anything is written, so that the report can say it.

    Attributes:
        examples: A few shots to try the models on, for a run whose own are in no file.
        stale: The earlier run's files that none of these replaces.
        unsaved: The methods that no file can hold.
    """

    folder: Path
    models: dict[Path, AnyModel]
    examples: np.ndarray | None
    stale: set[Path]
    unsaved: frozenset[str]
    remarks: list[str]

    @classmethod
    def of(cls, folder: Path, comparison: Comparison, splits: Splits) -> "Files":
        unsaved = {name: reason for name, model in comparison.methods.items() if (reason := _why_not_storable(model))}
        saved = {name: model for name, model in comparison.methods.items() if name not in unsaved}
        only_as_model = {NETWORK, CHOSEN} & {comparison.main}
        baselines = [name for name in saved if name in comparison.scores and name not in only_as_model]
        models = {_baseline_path(folder, name): saved[name] for name in baselines}
        if comparison.main in saved:
            models[folder / MODEL] = saved[comparison.main]
        stale = {folder / MODEL, *_earlier_baselines(folder)} - models.keys()
        if splits.spec and not any(path.name == EXAMPLE_SHOTS for path in splits.inputs):
            stale.add(folder / EXAMPLE_SHOTS)
        remarks = [f"{name} is scored, but not saved. {reason}" for name, reason in unsaved.items()]
        if foreign := set((folder / "baselines").glob("*.safetensors")) - models.keys() - stale:
            names = ", ".join(sorted(path.name for path in foreign))
            remarks.append(f"The folder's baselines also has {names}, which this run did not write.")
        examples = None if splits.spec else _examples(comparison.train.traces)
        return cls(folder, models, examples, stale, frozenset(unsaved), remarks)

    def write(self) -> None:
        for path, model in self.models.items():
            model.save(path)
        if self.examples is not None:
            with atomic_path(self.folder / EXAMPLE_SHOTS) as scratch, scratch.open("wb") as stream:
                np.save(stream, self.examples)
        for path in self.stale:
            path.unlink(missing_ok=True)


def _why_not_storable(model: AnyModel) -> str | None:
    try:
        for qubit in qubits_of(model) if users_class(model) else ():
            contents_of(qubit)
    except NotStorableError as error:
        return str(error)
    return None


def _examples(traces: np.ndarray) -> np.ndarray:
    """As many shots as samples or channels would leave the axes in doubt."""
    counts = range(min(_EXAMPLES, len(traces)), 0, -1)
    return traces[: next((count for count in counts if count not in traces.shape[1:]), _EXAMPLES)]


def write_report(folder: Path, sections: Sequence[Section], settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the metrics."""
    metrics: dict[str, Any] = {"version": METRICS_VERSION, "config": settings, "threads": thread_count()}
    for section in sections:
        metrics |= section.metrics
    write_json(folder / METRICS, metrics)
    write_page(folder / REPORT, "Qubit readout", sections, settings=settings)
    return metrics
