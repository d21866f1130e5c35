"""Sweeps: a failed job is recorded and the rest go on; at the end, one table and one CSV."""

import hashlib
import json
import os
import shutil
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from kerr_readout.cli import slurm
from kerr_readout.errors import InputError
from kerr_readout.files import csv_rows, json_text, remove_own, write_private, write_text
from kerr_readout.report.page import Shown, Table

# In the sweep's folder: each job's status, and the outputs that jobs have claimed.
_LEDGER = ".kerr-sweep"
_TRACEBACK = "traceback.txt"
_UNFINISHED = "stopped before it finished (killed, or out of time or memory)"


@dataclass(frozen=True)
class Job:
    folder: Path
    overrides: dict[str, str]
    failure: str | None


@dataclass(frozen=True)
class Sweep:
    folder: Path
    config: DictConfig
    jobs: list[Job]


# The sweep that this process launched: its folder and config.
started: list[tuple[Path, DictConfig]] = []


def _on_slurm(hydra: Any) -> bool:
    return bool(hydra.launcher._target_.endswith("SlurmLauncher"))


class NoteStart(Callback):
    """Hydra skips its end-of-sweep callback if the launcher fails, so the summary is made from this note."""

    def on_multirun_start(self, config: DictConfig, **kwargs: object) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            # Hydra is about to write the same text, over whatever is there.
            write_text(folder / "multirun.yaml", OmegaConf.to_yaml(config))
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)  # Hydra turns a callback's other exceptions into warnings
        # A folder in use again must not lend this sweep its old results.
        shutil.rmtree(folder / _LEDGER, ignore_errors=True)
        started[:] = [(folder, config)]
        if _on_slurm(config.hydra):
            slurm.watch()


def _ledger() -> Path:
    (ledger := Path(HydraConfig.get().sweep.dir, _LEDGER)).mkdir(parents=True, exist_ok=True)
    return ledger


def _is_mine(out: Path) -> bool:
    """Whether this job is the first to ask for `out`, or already has it."""
    marker, job = _ledger() / hashlib.sha256(os.fsencode(out.resolve())).hexdigest(), str(HydraConfig.get().job.num)
    try:
        with marker.open("x") as stream:
            stream.write(job)
    except FileExistsError:
        return marker.read_text() == job
    return True


def claim(out: Path) -> Path:
    while not _is_mine(out):
        out = out.with_name(f"{out.stem}.job-{HydraConfig.get().job.num}{out.suffix}")
    return out


@contextmanager
def recorded(folder: Path, overrides: list[str]) -> Iterator[None]:
    """Around one job. Its failure is noted, and goes no further."""

    def record(failure: str | None) -> None:
        status = {"folder": str(folder), "overrides": overrides, "failure": failure}
        write_private(_ledger() / f"{HydraConfig.get().job.num}.json", json_text(status).encode())

    record(_UNFINISHED)
    remove_own(folder / _TRACEBACK)  # an earlier sweep's
    try:
        if not _is_mine(folder / "metrics.json"):
            raise InputError(f"Another job of this sweep writes to {folder}. Give each its own hydra.sweep.subdir.")
        with slurm.cancellable():
            yield
    except slurm.Cancelled:
        record("cancelled. Run it again to resume: finished work is in the cache")
        slurm.wait_for_requeue(_on_slurm(HydraConfig.get()))
    except Exception as error:
        if not isinstance(error, InputError):
            with suppress(InputError, OSError):  # the failure itself is recorded all the same
                write_text(folder / _TRACEBACK, traceback.format_exc())
        record(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")
    else:
        record(None)


def collect() -> Sweep:
    """The started sweep, with every job that has begun."""
    (folder, config), jobs = started.pop(), []
    for path in sorted((folder / _LEDGER).glob("*.json"), key=lambda path: int(path.stem)):
        status = json.loads(path.read_text(encoding="utf-8"))
        pairs = (override.partition("=") for override in status["overrides"])
        jobs.append(Job(Path(status["folder"]), {key: value for key, _, value in pairs}, status["failure"]))
    return Sweep(folder, config, jobs)


def finish(after_sweep: Callable[[Sweep], None], launcher_error: str | None = None) -> None:
    if launcher_error and _on_slurm(started[0][1].hydra):
        slurm.wait_for_the_rest()
    if jobs := (finished := collect()).jobs:
        after_sweep(finished)
    problems = [f"The launcher stopped: {launcher_error.splitlines()[0]}"] if launcher_error else []
    if failed := [job for job in jobs if job.failure]:
        problems.append(f"{len(failed)} of {len(jobs)} jobs failed.")
    for job in failed:
        settings = " ".join(f"{key}={job.overrides.get(key)}" for key in _varied(jobs))
        problems.append(f"job {job.folder.name} ({settings}): {job.failure}")
    if problems:
        raise InputError("\n".join(problems))


def _varied(jobs: list[Job]) -> list[str]:
    keys = dict.fromkeys(key for job in jobs for key in job.overrides)
    return [key for key in keys if len({job.overrides.get(key) for job in jobs}) > 1]


def _results(job: Job) -> dict[str, float | str]:
    path = job.folder / "metrics.json"
    if job.failure or not path.exists():
        return {}
    metrics = json.loads(path.read_text(encoding="utf-8"))
    own = metrics.get(metrics["main"]) or metrics["baselines"].get(metrics["main"])
    if own is None:
        return {}  # mean traces have no fidelity
    low, high = own["interval"]
    return {
        "fidelity": own["fidelity"],
        "low": low,
        "high": high,
        **{key: own[key] for key in ("peak_fidelity", "readout_time") if key in own},
        **{name: entry["fidelity"] for name, entry in metrics["baselines"].items()},
        **metrics.get("headline", {}),
        "error": 1 - own["fidelity"],
        # Where the reservoir was left out, the figures are another method's.
        **({} if metrics["main"] == "reservoir" else {"main": metrics["main"]}),
    }


def _shown(results: dict[str, float | str]) -> dict[str, str]:
    """To the digits that the job's interval supports, with the error in per cent beside the fidelity."""
    if not results:
        return {}
    shown = Shown(float(results["fidelity"]), (float(results["low"]), float(results["high"])))
    cells = {name: value if isinstance(value, str) else shown.share(value) for name, value in results.items()}
    if "readout_time" in results:
        cells["readout_time"] = f"{results['readout_time']:.3g}"
    return cells | {"error": f"{shown.error} %"}


def summarise(sweep: Sweep) -> None:
    keys = _varied(sweep.jobs)
    results = [_results(job) for job in sweep.jobs]
    columns = list(dict.fromkeys(name for result in results for name in result))
    # The CSV keeps its released order, and the table leads with what is read first.
    leading = [name for name in ("main", "fidelity", "error") if name in columns]
    shown_columns = list(dict.fromkeys([*leading, *columns]))
    rows = []
    lines: list[list[object]] = [["job", *keys, *columns, "failure"]]
    for job, result in zip(sweep.jobs, results, strict=True):
        start = [job.folder.name, *(job.overrides.get(key, "") for key in keys)]
        lines.append([*start, *(result.get(name, "") for name in columns), job.failure or ""])
        cells = _shown(result)
        rows.append([*start, *(cells.get(name, "") for name in shown_columns), "FAILED" if job.failure else ""])
    print(Table(["job", *keys, *shown_columns, ""], rows).text())
    with csv_rows(sweep.folder / "summary.csv") as write:
        for line in lines:
            write(line)
    print(f"\nSummary: {sweep.folder / 'summary.csv'}")
