"""What every command shares: Hydra's entry point, and one message in place of a traceback."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kerr_readout.apps import sweep
from kerr_readout.errors import InputError

Values = dict[str, Any]
# Keys whose values are file names or carry units, and so may hold characters that Hydra's grammar rejects.
_FREE_TEXT = re.compile(
    r"(\+*(?:data\.(?:path|labels|records|dt)|reservoir\.path|model|out|cache_dir|hydra\.(?:run|sweep)\.dir))=([^\[{'\"].*)"
)


def run_directory() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def overrides() -> list[str]:
    return list(HydraConfig.get().overrides.task)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quoted(argument: str, sweeping: bool) -> str:
    match = _FREE_TEXT.fullmatch(argument)
    if not match or re.fullmatch(r"[\w./\-]*|.*\$\{.*", match[2], re.ASCII):
        return argument
    values = match[2].split(",") if sweeping else [match[2]]
    return f"{match[1]}=" + ",".join("'" + value.replace("'", "\\'") + "'" for value in values)


def _explain(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, OSError):
        return f"{error.strerror}: {error.filename}" if error.filename else text
    if isinstance(error, MissingConfigException):
        return " ".join(text.split("Config search path")[0].split())
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return f"{unknown[1]} is not a known key here. --help lists the keys."
    return text.splitlines()[0] if isinstance(error, OmegaConfBaseException) else text


@contextmanager
def _one_message() -> Iterator[None]:
    try:
        yield
    except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
        print(f"error: {_explain(error)}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\nInterrupted. Finished files are whole, and cached work is kept.", file=sys.stderr)
        sys.exit(130)


def launch(
    config_name: str,
    command: Callable[[Values], float | None],
    after_sweep: Callable[[sweep.Sweep], None] = sweep.summarise,
) -> None:
    """Run `command` on the composed config: once, or for each job of a sweep and then `after_sweep`."""

    def job(config: DictConfig) -> float | None:
        def attempt() -> float | None:
            values: Any = OmegaConf.to_container(config, resolve=True)
            return command(values)

        if in_sweep():
            return sweep.run_job(attempt, run_directory(), overrides())
        with _one_message():  # before Hydra adds a line of its own
            return attempt()

    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quoted(argument, sweeping) for argument in sys.argv[1:]]
    OmegaConf.register_new_resolver("cores", _cores, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach the handler below
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    with _one_message():
        try:
            hydra.main("pkg://kerr_readout.conf", config_name, version_base="1.3")(job)()
        except Exception as error:
            if str(error).startswith("Config group override"):
                raise InputError("A config group such as system or reservoir takes a name, not a number.") from None
            if not sweep.started:
                raise
            sweep.finish(after_sweep, launcher_error=_explain(error) or type(error).__name__)
        if sweep.started:
            sweep.finish(after_sweep)
    gc.freeze()  # spares the interpreter a last full collection on its way out
