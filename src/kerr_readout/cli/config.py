"""From a job's config to a command's arguments. Hydra builds what has a `_target_`, and pydantic checks the rest."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Annotated, Any, ClassVar, Self

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from pydantic import InstanceOf
from threadpoolctl import threadpool_limits

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.cache import set_cache_limit
from kerr_readout.cli import job
from kerr_readout.cli.launch import KEY_MARK
from kerr_readout.data.spec import FileSpec
from kerr_readout.errors import InputError, SettingError
from kerr_readout.files import require_not_input
from kerr_readout.methods.qubits import Model
from kerr_readout.methods.storage.loading import load_readout
from kerr_readout.reservoir.solver import FIXED_STEP, Solver
from kerr_readout.settings import NotNegative, Seed, in_group, size, validated
from kerr_readout.simulate.simulator import AnySystem, Simulator
from kerr_readout.simulate.system import System

# A system's config may hold the duration and the spacing that suit it. The `data` keys read them from there.
_RECORD = "record"


@validated
@dataclass(frozen=True)
class Common:
    """The keys of every command."""

    seed: Seed
    device: str
    threads: Annotated[int, size(1, "threads")] | None
    cache_dir: str | None
    cache_limit: NotNegative | None
    progress: bool

    def __post_init__(self) -> None:
        kind, _, number = self.device.partition(":")
        if kind not in ("cpu", "cuda") or (number and (kind == "cpu" or not number.isdecimal())):
            raise SettingError("device", f"must be cpu, cuda or cuda:N; got {self.device!r}.")
        if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
            raise SettingError("device", f"is {self.device}, but torch finds no such GPU. Use device=cpu.")

    def claim_resources(self) -> None:
        """Torch's pool does the parallel work. NumPy's would only compete with it, on matrices too small to share."""
        if self.threads:
            torch.set_num_threads(self.threads)
            # Without this, Lightning chooses another count when it starts several processes.
            os.environ["OMP_NUM_THREADS"] = str(self.threads)
        threadpool_limits(1, "blas")
        set_cache_limit(self.cache_limit)


@validated
@dataclass(frozen=True)
class SimulatedData:
    """`data=simulated`."""

    train_shots: int
    test_shots: int
    duration: float
    dt: float
    step: float | None
    cutoff: int | None
    backend: str

    def source(self, system: AnySystem, common: Common) -> Simulator:
        record = {key: value for key, value in vars(self).items() if key not in self.options}
        with in_group("data"):
            return Simulator(
                system, **record, device=common.device, cache_dir=common.cache_dir, progress=common.progress
            )

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are arguments of `compare`."""
        return {"train_shots": self.train_shots, "test_shots": self.test_shots}


@validated
@dataclass(frozen=True)
class FileData(FileSpec):
    """`data=file`: the file, and what a fit needs to know of its shots."""

    _: KW_ONLY
    intermediate_frequency: float | str | None
    calibrate: bool
    train_shots: int | None
    test_shots: int | None
    uncorrected: tuple[str, ...]
    qubit_frequency: float | str | dict[str, float | str] | None
    played: float | str | None

    is_described: ClassVar[bool] = True

    def source(self, system: AnySystem, common: Common) -> Self:
        job.refuse("the shots come from a file", "system")
        return self

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are arguments of `compare`."""
        return {field.name: getattr(self, field.name) for field in fields(self)[len(fields(FileSpec)) :]}


Data = InstanceOf[SimulatedData] | InstanceOf[FileData]


def arguments() -> dict[str, Any]:
    """Each key's value or object. Those of every command come as one, `common`."""
    values = _unmarked(job.settings())
    shared = {field.name: values.pop(field.name) for field in fields(Common) if field.name in values}
    common = Common(**shared)
    common.claim_resources()
    if "system" in values:
        values["system"] = _system_keys(values["system"], values.get("out"))
    built = {key: _instantiated(key, value) for key, value in values.items()}
    return built | {"common": replace(common, progress=False) if job.in_sweep() else common}


def _unmarked(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {str(key).removeprefix(KEY_MARK): _unmarked(item) for key, item in value.items()}


def _instantiated(key: str, value: object) -> object:
    if not isinstance(value, dict | list):
        return value
    try:
        return instantiate(value, _convert_="all")
    except InstantiationException as error:
        if isinstance(cause := error.__cause__, SettingError):
            names_its_group = "." in cause.key and cause.key.startswith(key)
            raise SettingError(cause.key if names_its_group else f"{key}.{cause.key}", cause.problem) from None
        if isinstance(cause, InputError):
            raise cause from None
        if isinstance(cause, ImportError):
            raise SettingError(
                key, f"has a _target_ that cannot be imported. Is it on PYTHONPATH? {str(cause).splitlines()[0]}"
            ) from None
        raise SettingError(key, f"cannot be built: {' '.join(str(error).split())}") from None


def _system_keys(keys: object, out: object) -> dict[str, Any]:
    """A preset's numbers are those of a `System`."""
    if not isinstance(keys, dict):
        raise SettingError("system", "is needed: choose a preset, such as system=dispersive, or give a _target_.")
    if isinstance(drive := keys.get("drive"), str) and out:
        require_not_input(str(out), [drive])
    target = keys.get("_target_", "kerr_readout.System")
    if not str(target).endswith(".System") and all(field.name in keys for field in fields(System)):
        raise SettingError(
            "system",
            "has a preset's keys beside its _target_. Put it in a file of its own, such as system/mine.yaml in your "
            "--config-dir, and choose it with system=mine.",
        )
    return {"_target_": target} | {key: value for key, value in keys.items() if key != _RECORD}


def own_class(key: str, path: str) -> type:
    """The class that the user typed as module.Class."""
    try:
        return get_class(path)
    except (ImportError, ValueError):
        raise SettingError(key, f"names {path}, which is no class that Python can import. Check PYTHONPATH.") from None


def opened(path: str, methods: Sequence[str]) -> Model:
    """The model in a file, which may hold these classes of the user's."""
    return load_readout(path, [own_class("methods", name) for name in methods])


@validated
def designed(path: str | None, methods: tuple[str, ...] = ()) -> Model | str:
    """`reservoir=designed`: a stored model, or else what `compare` calls the design that ships."""
    return "designed" if path is None else opened(path, methods)


def chosen_solver(name: str | None, ode: dict[str, Any]) -> Solver | None:
    """None if neither the name nor any of the `ode` keys was set."""
    with in_group("ode"):
        solver = Solver(**{key: value for key, value in ode.items() if value is not None})
    if solver.method in FIXED_STEP:
        job.refuse(f"{solver.method} has a fixed step", "ode.rtol", "ode.atol")
    if name:
        return replace(solver, name=name)
    return None if solver == Solver() else solver


def trainer_options(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None and value != []}


@contextmanager
def among_processes(options: dict[str, Any]) -> Iterator[None]:
    """Under ddp each process runs the whole command, and all but the leader say nothing."""
    if options:
        from kerr_readout.reservoir.trainer import place_among  # slow to import

        place = place_among(options)
        if place.processes > 1 and job.in_sweep():
            raise SettingError(
                "trainer", "starts the command again in each process, so it cannot spread a sweep's jobs."
            )
        if place.rank:
            with open(os.devnull, "w", encoding="utf-8") as nowhere, redirect_stdout(nowhere), ignoring_warnings():
                yield
            return
    yield
