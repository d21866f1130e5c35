"""What each command does with its keys: call its public function, and print.

The parameters are the keys of `conf/<name>.yaml`, after `config.arguments` has built those that name a class.
"""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import InstanceOf, SkipValidation

import kerr_readout as kr
from kerr_readout.cli import job
from kerr_readout.cli.config import (
    Common,
    Data,
    FileData,
    SimulatedData,
    among_processes,
    chosen_solver,
    opened,
    own_class,
    trainer_options,
)
from kerr_readout.cli.sweep import Sweep
from kerr_readout.design.network.settings import DesignSettings, nearest_design
from kerr_readout.errors import SettingError, warn
from kerr_readout.files import require_not_input, user_path
from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.report.page import Shown, Table
from kerr_readout.report.run_folder import MODEL, REPORT
from kerr_readout.report.verdict import Invocation, key_value, layout_keys, shown_path
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.solver import Solver
from kerr_readout.settings import in_group, one_of, validated
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.tasks.plan import NETWORK
from kerr_readout.tasks.task import Task

Names = str | tuple[str, ...]
# `Simulator` checks it.
SystemArgument = SkipValidation[AnySystem]

# These say nothing of how a design came about.
_LOCAL_KEYS = ("out", "cache_dir", "threads", "progress")
# The page has each claim whole; a terminal has room for so many letters.
_CLAIM_LETTERS = 70


@validated
def train(
    common: Common,
    system: SystemArgument,
    data: Data,
    reservoir: Any,
    head: HeadSettings,
    task: InstanceOf[Task],
    trainer: dict[str, Any],
    baselines: tuple[Any, ...],
    solver: str | None,
    ode: dict[str, Any],
) -> float:
    """Simulate shots through torchsde, or read a lab's. Drive the frozen reservoir with them through torchdiffeq, fit
    its head in Lightning, and compare it with the baselines. Returns its fidelity, for Hydra's sweepers."""
    from kerr_readout.workflows.compare import RunFolder

    if isinstance(reservoir, dict):
        raise SettingError("reservoir", "needs a _target_. To change a preset, begin your file with `defaults: [k5]`.")
    if not isinstance(reservoir, kr.DesignSettings):
        job.refuse("a head's fit takes no gradient through the network", "ode.adjoint")
    settings = job.settings()
    stored = [user_path(str(path))] if (path := settings["reservoir"].get("path")) else []
    invocation = Invocation(job.checkout(), _tailoring_keys(data, task))
    folder = RunFolder(job.run_directory(), "hydra.run.dir", settings, invocation, job.config_files(), stored)
    options = trainer_options(trainer)
    with among_processes(options), in_group("", intermediate_frequency="data.intermediate_frequency"):
        comparison = kr.compare(
            data.source(system, common),
            reservoir=reservoir,
            head=head,
            task=task,
            trainer=options,
            baselines=[
                own_class("baselines", each) if isinstance(each, str) and "." in each else each for each in baselines
            ],
            solver=chosen_solver(solver, ode) or ("fused" if job.in_sweep() and common.device == "cpu" else None),
            out=folder,
            seed=common.seed,
            device=common.device,
            cache_dir=common.cache_dir,
            progress=common.progress,
            **data.options,
        )
        if not job.in_sweep():
            print(comparison.summary, f"Report: {folder.path / REPORT}", sep="\n\n")
    # A sweeper must not take a filter's fidelity for that of a network that failed.
    has_failed = not comparison.scores or (NETWORK in comparison.left_out and comparison.has_traces)
    return math.nan if has_failed else comparison.scores[comparison.main].fidelity


def _tailoring_keys(data: SimulatedData | FileData, task: Task) -> tuple[str, ...] | None:
    """The keys that repeat this run, but for its network. Parity monitoring sets its own head, so it has none."""
    if job.has_own_config() or isinstance(task, kr.ParityTask):
        return None
    keys = job.typed_keys(without=("reservoir", "head", "trainer", "baselines", "experiment"))
    if job.choice("experiment") and isinstance(data, SimulatedData):
        # An experiment also sets a random network's keys, so what it does to the shots is spelt out.
        typed = {key.partition("=")[0] for key in keys}
        record = {f"data.{name}": value for name, value in asdict(data).items() if value is not None}
        implied = {"system": job.choice("system"), **record}
        return (*(f"{key}={key_value(value)}" for key, value in implied.items() if key not in typed), *keys)
    return tuple(keys)


@validated
def predict(
    common: Common,
    model: str,
    methods: tuple[str, ...],
    data: InstanceOf[FileData],
    out: str,
    solver: str | None,
    ode: dict[str, Any],
) -> None:
    path = _output_of_stored(model, data, out)
    stored, chosen = opened(model, methods), chosen_solver(solver, ode)
    count = kr.label_file(stored, data, path, solver=chosen, device=common.device, progress=common.progress)
    print(f"Wrote {count:,} labels to {path}")


@validated
def refit(
    common: Common,
    model: str,
    methods: tuple[str, ...],
    data: InstanceOf[FileData],
    out: str,
    solver: str | None,
    ode: dict[str, Any],
) -> None:
    path = _output_of_stored(model, data, out)
    stored, chosen = opened(model, methods), chosen_solver(solver, ode)
    summary = kr.refit_file(
        stored, data, path, train_shots=data.train_shots, solver=chosen, seed=common.seed, device=common.device
    )
    print(f"{summary}\nWrote {path}")


def _output_of_stored(model: str, data: FileData, out: str) -> Path:
    """Where a stored model's work on a file goes, once the keys have been checked."""
    job.refuse("the model has its own front end", "data.calibrate")
    require_not_input(out, [model, *data.paths])
    return job.own_output(out)


@validated
def export(
    common: Common,
    system: SystemArgument,
    data: Data,
    model: str | None,
    methods: tuple[str, ...],
    target: str,
    qubit: Names | None,
    out: str | None,
    **keys: Any,
) -> None:
    if target != "chip":
        job.refuse("it is for target=chip", "photon_scale", "robustness", "noise")
    if target != "c":
        job.refuse("it is for target=c", "prefix")
    is_file = isinstance(data, FileData)
    stored, remarks = (opened(model, methods), []) if model else nearest_design(None if is_file else system)
    for remark in remarks:
        warn(remark)
    folder = job.own_output(out)
    summary = kr.export_model(
        stored,
        target,
        folder,
        qubit=qubit or (data.qubit if isinstance(data, FileData) else None),
        shots=data.source(system, common) if is_file or target == "chip" else None,
        train_shots=data.train_shots,
        test_shots=data.test_shots,
        seed=common.seed,
        progress=common.progress,
        **keys,
    )
    written = (
        f"\nWrote {folder / 'chip.json'} and chip.html" if target == "chip" else f"Wrote {folder}: see README.md there."
    )
    print(summary, written, sep="\n")


@validated
def acquire(common: Common, out: str | None, **keys: Any) -> None:
    folder = job.own_output(out)
    print(f"{kr.acquisition_script(out=folder, **keys)}\nWrote {folder / 'acquire.py'}: see README.md beside it.")


@validated
def pulse(common: Common, model: str | None, methods: tuple[str, ...], out: str | None, **keys: Any) -> None:
    from kerr_readout.report.pulse import verdict_section

    if model is None:
        raise SettingError("model", "is needed: a twin, such as a run's baselines/twin.safetensors.")
    if keys.get("played") is None:
        raise SettingError("played", "is needed: the calibration pulse, as a .npy file or a length such as 800ns.")
    folder = job.own_output(out)
    designed = kr.design_pulse(opened(model, methods), out=folder, progress=common.progress, **keys)
    if not isinstance(designed, dict):
        print(
            f"{verdict_section(designed).text()}\n\nWrote {folder / 'pulse.npy'}: see pulse.html and README.md there."
        )
        return
    for name, each in designed.items():
        print(f"{name}\n{verdict_section(each).text()}\n")
    print(f"Wrote a folder for each qubit in {folder}: see pulse.html and README.md in each.")


@validated
def simulate(
    common: Common,
    system: SystemArgument,
    data: InstanceOf[SimulatedData],
    source: Annotated[str, one_of("system", "lab", "chip")],
    shots: int,
    out: str,
    split: str,
    shards: int,
    shard: int | None,
) -> None:
    from kerr_readout.workflows.simulation import shard_path

    job.refuse("`shots` says how many are made", "data.train_shots", "data.test_shots")
    if source != "system":
        job.refuse(
            f"source={source} has its own device", "system", "data.duration", "data.dt", "data.step", "data.cutoff"
        )
    path = job.own_output(out) if shard is None else user_path(out)
    written = path if shard is None else shard_path(path, shard, shards)
    if job.own_output(written) != written:
        raise SettingError("out", f"would have two jobs write {written}. Give each simulation an out of its own.")
    device = data.source(system, common) if source == "system" else source
    count = kr.simulate_file(device, path, shots, seed=common.seed, split=split, shards=shards, shard=shard)
    print(
        f"Joined {shards} shards, {count:,} shots, into {path}"
        if shard is None and shards > 1
        else f"Wrote {count:,} shots to {written}"
    )


def join_after(sweep: Sweep) -> None:
    """A sweep over the shards ends by joining them."""
    from kerr_readout.workflows.simulation import join_shards, shard_path

    shards, out = sweep.config.shards, user_path(sweep.config.out)
    is_whole = not any(each.failure for each in sweep.jobs) and any("shard" in each.overrides for each in sweep.jobs)
    if is_whole and all(shard_path(out, shard, shards).exists() for shard in range(shards)):
        print(f"Joined {shards} shards, {join_shards(out, shards):,} shots, into {out}")


@validated
def reproduce(
    common: Common,
    system: SystemArgument,
    reservoir: InstanceOf[partial],
    out: str,
    only: Names,
    quick: bool,
    backend: str,
) -> None:
    from kerr_readout.workflows.paper.runner import claims_section, expand, tables_of

    folder = job.own_output(out)
    simulator = kr.Simulator(system, backend=backend, device=common.device, cache_dir=common.cache_dir)
    claims = kr.reproduce_paper(
        folder, only, quick=quick, simulator=simulator, reservoir=reservoir.keywords, seed=common.seed, progress=True
    )
    for table in tables_of(folder, expand(only)):
        print("\n" + table.text())
    if claims:
        rows = [[claim["study"], claim["verdict"], claim["paper"], claim["what"][:_CLAIM_LETTERS]] for claim in claims]
        table = Table(["Study", "Verdict", "Paper", "Claim"], rows)
        print("\n" + replace(claims_section(claims, quick), tables=[table]).text())
    print(f"\nReport: {folder / 'report.html'}")


@validated
def design(
    common: Common,
    system: SystemArgument,
    data: Data,
    design: DesignSettings,
    ode: dict[str, Any],
    drift: float,
    out: str | None,
    trainer: dict[str, Any],
) -> float:
    from kerr_readout.workflows.compare import RunFolder

    folder = RunFolder(job.run_directory(), "hydra.run.dir", config_files=job.config_files())
    path = job.own_output(out or folder.path / MODEL)
    options = trainer_options(trainer)
    with among_processes(options), in_group("", intermediate_frequency="data.intermediate_frequency"):
        notes = kr.design_file(
            data.source(system, common),
            path if out else None,
            replace(design, solver=chosen_solver(Solver.of(design.solver).name, ode) or Solver()),
            folder=folder,
            train_shots=data.train_shots,
            test_shots=data.test_shots,
            drift=drift,
            calibrate=data.options.get("calibrate"),
            intermediate_frequency=data.options.get("intermediate_frequency"),
            trainer=options,
            notes={"command": " ".join(["scripts/design.py", *job.typed_keys(without=_LOCAL_KEYS)])},
            seed=common.seed,
            device=common.device,
            cache_dir=common.cache_dir,
            progress=common.progress,
        ).notes
        fidelity, validated_on = notes["validation_fidelity"], notes["validation_shots"]
        print(
            f"Designed on {notes['design_shots']:,} shots. Fidelity on the {validated_on:,} validation shots that "
            f"chose it: {Shown(fidelity, wilson_interval(fidelity, validated_on))}.\nWrote {path}"
        )
        print(_after_design(data, path))
    return fidelity


def _after_design(data: SimulatedData | FileData, model: Path) -> str:
    invocation = Invocation(job.checkout())
    if isinstance(data, FileData):
        # The design may have used every shot of the file, and those cannot test it.
        labels = shown_path(job.run_directory() / "labels.csv")
        keys = f"model={shown_path(model)}", *layout_keys(data), f"out={labels}"
        return (
            "To test it, give train.py a file of fresh shots, with reservoir=designed and this model as reservoir.path."
            f"\nTo label shots, put their file in data.path:\n  {invocation.command('predict', *keys)}"
        )
    record = {"duration": data.duration, "dt": data.dt, "backend": data.backend}
    command = invocation.command(
        "train",
        *job.config_dir_flags(),
        f"system={job.choice('system')}",
        *(key for key in job.typed_keys(among=["system"]) if not key.startswith("system=")),
        *(f"data.{name}={key_value(value)}" for name, value in record.items()),
        "reservoir=designed",
        f"reservoir.path={shown_path(model)}",
    )
    return f"To test it on fresh shots:\n  {command}"
