"""What every command shares: Hydra's entry point, and one message in place of a traceback."""

import gc
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kerr_readout.cli import sweep
from kerr_readout.cli.arguments import is_sweep, protected, with_file_data
from kerr_readout.cli.job import composed, config_files, in_sweep, overrides, run_directory
from kerr_readout.errors import InputError
from kerr_readout.files import require_free, write_files

# These commands keep their config in their folder. So do train and design, as one of a run's files.
_EXPORTS = ("export", "pulse", "acquire")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _explain(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, OSError) and not isinstance(error, MissingConfigException):
        return f"{error.strerror}: {error.filename}" if error.filename else text
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if choices := sorted(
            path.stem for path in Path(import_module("kerr_readout.conf").__path__[0], group).glob("*.yaml")
        ):
            return (
                f"There is no preset {error.missing_cfg_file}: {group or 'the config'} must be one of "
                f"{', '.join(choices)}; got {name!r}."
            )
        return " ".join(text.split("Config search path")[0].split())
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return f"{unknown[1]} is not a known key here. --help lists the keys."
    return text.splitlines()[0] if isinstance(error, OmegaConfBaseException) else text


@contextmanager
def _one_message() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
        print(f"error: {_explain(error)}", file=sys.stderr)
        sys.exit(2)
    except OverflowError as error:
        print(f"error: A setting is far too large or too small ({error}). Check the units.", file=sys.stderr)
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search("can't allocate memory|out of memory", str(error)):
            raise
        print("error: The memory ran out. Use fewer shots, samples or nodes.", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\nInterrupted. Finished files are whole, and cached work is kept.", file=sys.stderr)
        sys.exit(130)


@contextmanager
def _tidy_on_signals() -> Iterator[None]:
    """Leave by an exception, so that unfinished files are removed, with the status that the signal would give."""
    is_main = threading.current_thread() is threading.main_thread()
    ours = [each for each in (signal.SIGTERM, signal.SIGHUP) if is_main and signal.getsignal(each) == signal.SIG_DFL]
    for each in ours:
        signal.signal(each, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for each in ours:
            signal.signal(each, signal.SIG_DFL)


def _loaded(module: str) -> ModuleType:
    """The libraries make countless objects that are never freed, which the collector would search over and over."""
    if module not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(module)
        finally:
            gc.freeze()
            gc.enable()
    return import_module(module)


def _job(name: str, config: DictConfig) -> float | None:
    def attempt() -> float | None:
        warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
        values: Any = OmegaConf.to_container(config, resolve=True)
        composed[:] = [config]
        require_free(run_directory(), config_files() if name in _EXPORTS else [])
        result = _loaded("benchmarks.speed.main" if name == "benchmark" else f"kerr_readout.cli.commands.{name}").run(
            values
        )
        if name in _EXPORTS:
            write_files(run_directory(), config_files())
        return result

    # Under hydra.job.chdir, a typed path still starts from the folder in which it was typed.
    with chdir(get_original_cwd()):
        if in_sweep():
            return sweep.run_job(attempt, run_directory(), overrides())
        with _one_message():  # before Hydra adds a line of its own
            return attempt()


def launch(name: str, after_sweep: Callable[[sweep.Sweep], None] | None = None) -> None:
    """Run a command on its composed config: once, or for each job of a sweep.

    A sweep ends with `after_sweep`; or with a summary, which one that is interrupted gets too.
    """

    def job(config: DictConfig) -> float | None:
        return _job(name, config)

    # Hydra makes its folders before any of our code sees them.
    typed = [
        re.sub(r"^(hydra\.(?:run|sweep)\.dir=)(~[^/]*)", lambda m: m[1] + os.path.expanduser(m[2]), a)
        for a in sys.argv[1:]
    ]
    if name in ("train", "design", "export"):
        typed = with_file_data(typed)
    sys.argv[1:] = [protected(argument, is_sweep(typed)) for argument in typed]
    OmegaConf.register_new_resolver("cores", _cores, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach the handler below
    sweep.started.clear()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a plain ASCII terminal has no κ
    with _one_message(), _tidy_on_signals():
        try:
            hydra.main("pkg://kerr_readout.conf", name, version_base="1.3")(job)()
        except Exception as error:
            if str(error).startswith("Config group override"):
                raise InputError("A config group such as system or reservoir takes a name, not a number.") from None
            if not sweep.started:
                raise
            sweep.finish(after_sweep or sweep.summarise, launcher_error=_explain(error) or type(error).__name__)
        except (KeyboardInterrupt, SystemExit):
            if sweep.started and after_sweep is None:
                sweep.summarise(sweep.collect())
            raise
        if sweep.started:
            sweep.finish(after_sweep or sweep.summarise)
    gc.freeze()  # spares the interpreter a last full collection on its way out
