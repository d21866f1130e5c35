"""What every command shares: Hydra's entry point, and one message in place of a traceback."""

import gc
import io
import math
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

import hydra
from hydra.errors import HydraException, MissingConfigException
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kerr_readout.cli import job, sweep
from kerr_readout.cli.arguments import is_sweep, protected, with_file_data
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
def one_message() -> Iterator[None]:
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


def entry_point(name: str) -> Callable[[], None]:
    """What runs a command on its composed config: once, or for each job of a sweep."""

    def run(config: DictConfig) -> float | None:
        # Under hydra.job.chdir, a typed path still starts from the folder in which it was typed.
        with (
            chdir(get_original_cwd()),
            sweep.recorded(job.run_directory(), job.overrides()) if job.in_sweep() else one_message(),
        ):
            warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
            job.composed[:] = [config]
            commands = _loaded("kerr_readout.cli.commands")
            kept = job.config_files() if name in _EXPORTS else {}
            require_free(job.run_directory(), kept)
            result = getattr(commands, name)(**commands.arguments())
            if kept:
                write_files(job.run_directory(), kept)
            return result
        return math.nan  # a sweep's job that failed

    return _session(name)(hydra.main("pkg://kerr_readout.conf", name, version_base="1.3")(run))


@contextmanager
def _session(name: str) -> Iterator[None]:
    """Around Hydra: the typed keys go in unharmed, and a sweep ends with a summary, even if it is interrupted."""
    # Torch and Lightning make a million objects as they load; collecting that often costs a fifth of a short run.
    gc.set_threshold(200_000)
    # Hydra makes its folders before any of our code sees them.
    typed = [
        re.sub(r"^(hydra\.(?:run|sweep)\.dir=)(~[^/]*)", lambda m: m[1] + os.path.expanduser(m[2]), argument)
        for argument in sys.argv[1:]
    ]
    if name in ("train", "design", "export"):
        typed = with_file_data(typed)
    sys.argv[1:] = [protected(argument, is_sweep(typed)) for argument in typed]
    OmegaConf.register_new_resolver("cores", _cores, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach the handler below
    sweep.started.clear()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a plain ASCII terminal has no κ
    after_sweep = _join_shards if name == "simulate" else sweep.summarise
    with one_message(), _tidy_on_signals():
        try:
            yield
        except Exception as error:
            if str(error).startswith("Config group override"):
                raise InputError("A config group such as system or reservoir takes a name, not a number.") from None
            if not sweep.started:
                raise
            sweep.finish(after_sweep, launcher_error=_explain(error) or type(error).__name__)
        except (KeyboardInterrupt, SystemExit):
            if sweep.started and name != "simulate":
                sweep.summarise(sweep.collect())
            raise
        if sweep.started:
            sweep.finish(after_sweep)
    gc.freeze()  # spares the interpreter a last full collection on its way out


def _join_shards(finished: sweep.Sweep) -> None:
    _loaded("kerr_readout.cli.commands").join_after(finished)
