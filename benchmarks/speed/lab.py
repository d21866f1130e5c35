"""The twin, the tailored design, a feedline and the exported C, at the usual size and at ten times it."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.devices import QUICK_DESIGN, LabLine
from benchmarks.lab_device import LabDevice
from benchmarks.speed.measure import GROWTH_HEADER, growth_rows, isolated, median_time, timed
from kerr_readout.data.records import Records
from kerr_readout.data.shots import FeedlineRecords
from kerr_readout.design.network.search import tailor_readout
from kerr_readout.design.network.settings import TAILORED
from kerr_readout.export.c import as_counts, c_files, compiled, integers_only, labels_of
from kerr_readout.export.request import EXPORT
from kerr_readout.methods.qubits import Qubits
from kerr_readout.report.page import Table
from kerr_readout.reservoir.fit import fit_readout
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import plain_loop
from kerr_readout.tasks.evaluation import evaluate
from kerr_readout.tasks.fitting import fit_methods
from kerr_readout.tasks.plan import BASELINES, Plan, chosen_baselines
from kerr_readout.tasks.split import Split
from kerr_readout.twin.model import Twin

# In MHz. Ten tones must fit within the band of the samples.
_CLOSE_SPACING = 20.0
_C_WAYS = {"sample by sample": [integers_only(EXPORT.prefix)], "in blocks": []}


def _shots(count: int) -> Records:
    """Made in pieces, so that the peak memory is the method's and not the device's."""
    return Records.concatenate([LabDevice().records(min(500, count), seed) for seed in range(-(-count // 500))])


def _fit_twin(shots: int) -> float:
    return timed(partial(Twin().fit, _shots(shots)))[0]


def _read_by_twin(shots: int) -> float:
    fitted, chunk = Twin().fit(LabDevice().records(400, 0)), _shots(2000).traces
    return timed(lambda: [fitted.interpret(chunk) for _ in range(shots // len(chunk))])[0]


def twin(quick: bool) -> list[Table]:
    few = 200 if quick else 2000
    fits = {f"Twin, fit to {shots:,} shots": isolated(_fit_twin, shots) for shots in (few, 10 * few)}
    reads = {f"Twin, read {shots:,} shots": isolated(_read_by_twin, shots) for shots in (10 * few, 100 * few)}
    return [Table(GROWTH_HEADER, growth_rows(fits) + growth_rows(reads))]


def _tailor(shots: int, quick: bool) -> float:
    settings = QUICK_DESIGN if quick else TAILORED
    return timed(partial(tailor_readout, _shots(shots), settings))[0]


def tailored(quick: bool) -> list[Table]:
    sizes = (100, 1000) if quick else (1000, 10_000)
    return [
        Table(
            GROWTH_HEADER,
            growth_rows({f"Tailored, {shots:,} shots": isolated(_tailor, shots, quick) for shots in sizes}),
        )
    ]


def _line(qubits: int, shots: int, seed: int) -> FeedlineRecords:
    return LabLine(qubits, spacing=_CLOSE_SPACING).records(shots, seed)


def _compare_line(qubits: int, chunks: int) -> float:
    plan = Plan(baselines=chosen_baselines(BASELINES), solver="fused", driver=plain_loop)

    def run(split: Split) -> None:
        evaluate(fit_methods(split.train, plan.for_split("", split)), split)

    run(Split(_line(1, 40, 2), [_line(1, 40, 3)]))  # imports are not timed
    return timed(partial(run, Split(_line(qubits, 320, 0), [_line(qubits, 2000, 1)] * chunks)))[0]


def feedline(quick: bool) -> list[Table]:
    qubits, chunks = (2, 1) if quick else (5, 2)
    sizes = (qubits, chunks), (2 * qubits, chunks), (qubits, 10 * chunks)
    runs = {f"Feedline, {q} tones, {2000 * c:,} test shots": isolated(_compare_line, q, c) for q, c in sizes}
    return [Table(GROWTH_HEADER, growth_rows(runs))]


def exported_c(quick: bool) -> list[Table]:
    shots = LabDevice().records(500 if quick else 10_000, 0)
    model = Qubits([fit_readout(shots[:400], KerrReservoir.random(), solver="fused")])
    counts = as_counts(shots.traces, 1)
    files = c_files(model, 1)[0]
    python = model.methods[0].predict_proba(counts).argmax(axis=1)
    fused = median_time(partial(model.read, shots.traces), 3)
    rows = []
    for way, flags in _C_WAYS.items():
        with tempfile.TemporaryDirectory() as folder:
            if not (program := compiled(files, Path(folder), *flags)):
                return [Table(["Exported C"], [["There is no cc on this machine."]])]
            in_c, labels = timed(partial(labels_of, program, counts))
        times = [f"{1e6 * seconds / len(shots):.1f}" for seconds in (in_c, fused)]
        rows.append([way, *times, f"{in_c / fused:.1f}", f"{np.mean(labels[:, 0] == python):.4f}"])
    return [Table(["Exported C", "One core (µs a shot)", "Fused Python (µs a shot)", "Ratio", "Same label"], rows)]
