"""The keys of every command."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from kerr_readout.cache import set_cache_limit
from kerr_readout.cli.config import in_group
from kerr_readout.cli.job import in_sweep, note_unused
from kerr_readout.errors import SettingError, require_at_least
from kerr_readout.limits import require_size
from kerr_readout.reservoir.solver import FIXED_STEP, Solver


@dataclass(frozen=True)
class Common:
    seed: int
    device: str
    threads: int | None
    cache_dir: Path | None
    cache_limit: float | None
    progress: bool

    def __post_init__(self) -> None:
        require_at_least("seed", self.seed, 0)
        if self.threads is not None:
            require_size("threads", self.threads, 1, "threads")
        if self.cache_limit is not None:
            require_at_least("cache_limit", self.cache_limit, 0)
        kind, _, number = self.device.partition(":")
        if kind not in ("cpu", "cuda") or (number and (kind == "cpu" or not number.isdecimal())):
            raise SettingError("device", f"must be cpu, cuda or cuda:N; got {self.device!r}.")
        if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
            raise SettingError("device", f"is {self.device}, but torch finds no such GPU. Use device=cpu.")

    @property
    def shows_progress(self) -> bool:
        return self.progress and not in_sweep()

    def claim_resources(self) -> None:
        """Torch's pool does the parallel work. NumPy's would only compete with it, on matrices too small to share."""
        if self.threads:
            torch.set_num_threads(self.threads)
            # Without this, Lightning chooses another count when it starts several processes.
            os.environ["OMP_NUM_THREADS"] = str(self.threads)
        threadpool_limits(1, "blas")
        set_cache_limit(self.cache_limit)


@dataclass(frozen=True)
class OdeOptions:
    """The `ode` keys: see `Solver`."""

    method: str
    rtol: float
    atol: float
    adjoint: bool

    def solver(self, name: str | None) -> Solver | None:
        """None if neither the name nor any option was set."""
        with in_group("ode", solver="solver"):
            solver = Solver(name or "torchdiffeq", **asdict(self))
        if self.method in FIXED_STEP:
            note_unused(f"{self.method} has a fixed step", "ode.rtol", "ode.atol")
        return solver if name or solver != Solver() else None
