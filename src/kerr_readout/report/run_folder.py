"""The folder that holds one run's results, and nothing of an earlier run's."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import NotStorableError
from kerr_readout.files import PARTIAL_SUFFIX, Output, earlier_files, output_in, require_not_input, write_json
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.storage.saving import contents_of
from kerr_readout.report.page import Section, write_page
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import CHOSEN, NETWORK
from kerr_readout.tasks.sources import Splits
from kerr_readout.threads import thread_count

METRICS_VERSION = 1
MODEL = "model.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
EXAMPLE_SHOTS = "example_shots.npy"
_EXAMPLES = 20
_RUN = "run"


def method_path(folder: Path, name: str, main: str) -> Path:
    return folder / (MODEL if name == main else _baseline_name(name))


def _baseline_name(name: str) -> str:
    return f"baselines/{name}.safetensors"


@contextmanager
def run_output(folder: Path, names: Iterable[str], inputs: Sequence[Path], key: str) -> Iterator[Output]:
    """An output that takes the place of the folder's earlier run. Those of its files that are `inputs` stay."""
    names = list(names)
    for name in names:
        require_not_input(folder / name, inputs, key)
    with output_in(folder, names, _RUN) as output:
        for left in set(folder.glob(f".{_RUN}.*{PARTIAL_SUFFIX}")) - {output.scratch}:
            shutil.rmtree(left, ignore_errors=True)  # of a run that was killed
        kept = {path.resolve() for path in inputs}
        output.stale.update(path for path in earlier_files(folder, _RUN) if path.resolve() not in kept)
        yield output


def file_names(baselines: Iterable[str], splits: Splits) -> list[str]:
    """Of all that a run may write."""
    return [MODEL, METRICS, REPORT, *map(_baseline_name, baselines), *([] if splits.spec else [EXAMPLE_SHOTS])]


def store_models(output: Output, comparison: Comparison, splits: Splits) -> frozenset[str]:
    """Returns the methods that no file can hold. The comparison's remarks say why."""
    unsaved = {name: reason for name, model in comparison.models.items() if (reason := _why_not_storable(model))}
    comparison.remarks += [f"{name} is scored, but not saved. {reason}" for name, reason in unsaved.items()]
    saved = {name: model for name, model in comparison.models.items() if name not in unsaved}
    only_as_model = {NETWORK, CHOSEN} & {comparison.main}
    models = {_baseline_name(name): saved[name] for name in saved if name in comparison.scores.keys() - only_as_model}
    if comparison.main in saved:
        models[MODEL] = saved[comparison.main]
    for name, model in models.items():
        model.save(output.path(name))
    if not splits.spec:
        np.save(output.path(EXAMPLE_SHOTS), _examples(comparison.train.traces))
    there = {*output.folder.glob(_baseline_name("*")), *output.folder.glob(MODEL)} - output.stale
    if foreign := sorted({path.relative_to(output.folder).as_posix() for path in there} - models.keys()):
        comparison.remarks.append(f"The folder also has {', '.join(foreign)}, which this run did not write.")
    return frozenset(unsaved)


def _why_not_storable(model: Qubits) -> str | None:
    try:
        for qubit in model.methods if model.users_class else ():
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
