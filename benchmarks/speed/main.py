"""scripts/benchmark.py: speed and memory beside the peers."""

import os
import platform
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from kerr_readout.cli.config import build
from kerr_readout.cli.job import Values
from kerr_readout.errors import require_choice
from kerr_readout.files import require_free_file, write_text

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


@dataclass(frozen=True)
class BenchmarkConfig:
    only: str | tuple[str, ...] | None
    quick: bool
    out: Path


def run(values: Values) -> None:
    config = build(BenchmarkConfig, values)
    names = [config.only] if isinstance(config.only, str) else config.only or list(_CASES)
    for name in names:
        require_choice("only", name, _CASES)
    require_free_file(config.out)
    threadpool_limits(1, "blas")  # as the commands do
    pieces = [f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"]
    print(pieces[0])
    for name in names:
        for table in getattr(import_module(f"benchmarks.speed.{_CASES[name]}"), name)(config.quick):
            print("\n" + table.text(), flush=True)
            pieces += filter(None, [table.caption, table.markdown()])
        write_text(config.out, "\n\n".join(pieces) + "\n")
    print(f"\nWrote {config.out}")
