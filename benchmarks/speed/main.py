"""scripts/benchmark.py: speed and memory beside the peers."""

import os
import platform
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import hydra
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

from kerr_readout.cli.launch import one_message
from kerr_readout.errors import require_choice
from kerr_readout.files import require_free_file, write_text
from kerr_readout.report.page import Table
from kerr_readout.settings import validated

# Each case, and the module of `benchmark` that has it. They load late: a child process imports this file again.
_CASES = {
    "shots": "trajectories",
    "reservoir": "networks",
    "ensemble": "networks",
    "startup": "commands",
    "busy": "commands",
    "predict": "commands",
    "pulse": "commands",
    "jobs": "jobs",
    "points": "points",
    "twin": "lab",
    "tailored": "lab",
    "feedline": "lab",
    "exported_c": "lab",
    "records": "growth",
    "qubits": "growth",
    "files": "growth",
    "big_feedline": "jobs",
    "chip": "chip",
}


def _markdown(table: Table) -> str:
    rows = (table.header, ["---"] * len(table.header), *table.rows)
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows)


@hydra.main(str(Path(__file__).parent), "benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    with one_message():
        _run(**cast(dict[str, Any], OmegaConf.to_container(config)))


@validated
def _run(only: str | tuple[str, ...] | None, quick: bool, out: Path) -> None:
    names = [only] if isinstance(only, str) else only or list(_CASES)
    for name in names:
        require_choice("only", name, _CASES)
    require_free_file(out)
    threadpool_limits(1, "blas")  # as the commands do
    pieces = [f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"]
    print(pieces[0])
    for name in names:
        for table in getattr(import_module(f"benchmarks.speed.{_CASES[name]}"), name)(quick):
            print("\n" + table.text(), flush=True)
            pieces += filter(None, [table.caption, _markdown(table)])
        write_text(out, "\n\n".join(pieces) + "\n")
    print(f"\nWrote {out}")
