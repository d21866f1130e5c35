"""What every command shares: Hydra's entry point, keys kept as they were typed, and one message for an error."""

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
from kerr_readout.errors import InputError
from kerr_readout.files import require_free, write_files

_TEXT_KEYS = re.compile(
    r"\+*(data\.(path|labels|records|states|dt|qubit|axes|qubit_frequency|played)|reservoir\.path|task\.states|model"
    r"|qubit|out|split|cache_dir|qubits|states|played|slot|error|grid|hydra\.(run|sweep)\.dir)"
)
_CALL = re.compile(r"(choice|sort|shuffle|tag|range|interval|glob|int|float|str|bool)\((.*)\)")
_NUMBER_LIKE = re.compile(r"[-+]?[\d_.]+(e[-+]?[\d_]+)?|[-+]?inf|nan|true|false", re.IGNORECASE)
# Hydra cannot quote a dictionary's key, so one that looks like a number travels behind this mark.
KEY_MARK = "%"

# These commands keep their config in their folder. So do train and design, as one of a run's files.
_EXPORTS = ("export", "pulse", "acquire")


def is_sweep(arguments: list[str]) -> bool:
    return any(re.fullmatch(r"-m|--multirun|\+*hydra\.mode=(RunMode\.)?MULTIRUN", each) for each in arguments)


def with_file_data(arguments: list[str]) -> list[str]:
    """data.path can only mean data=file."""
    keys = [argument.partition("=")[0] for argument in arguments]
    if "data.path" not in keys or "data" in keys or any(key.startswith(("--config", "-c")) for key in keys):
        return arguments
    return [*arguments[: keys.index("data.path")], "data=file", *arguments[keys.index("data.path") :]]


def protected(argument: str, sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    is_pulse = key == "system.drive" and value.lower().endswith(".npy")
    if not (equals and value and (is_pulse or _TEXT_KEYS.fullmatch(key))):
        return argument
    return f"{key}=" + ",".join(_quoted(item, key) for item in (_items(value) if sweeping else [value]))


def _items(text: str) -> list[str]:
    """Split at the commas that no bracket or quote encloses."""
    items, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and items[-1].rstrip()[-1:] in ("", "[", "(", ",", ":"):
            quote = character
        depth += 0 if quote else (character in "([{") - (character in ")]}")
        if character == "," and not quote and depth <= 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _quoted(value: str, key: str) -> str:
    def each(text: str) -> str:
        return ",".join(item if re.match(r"(reverse|seed)=", item) else _quoted(item, key) for item in _items(text))

    if not value or value == "null" or value[0] == value[-1] in "'\"":
        return value
    if call := _CALL.fullmatch(value):
        return f"{call[1]}({each(call[2])})" if call[1] in ("choice", "sort", "shuffle") else value
    if value[0] + value[-1] == "[]":
        return f"[{each(value[1:-1])}]"
    if value[0] + value[-1] == "{}":
        pairs = [[part.strip() for part in item.partition(":")] for item in _items(value[1:-1]) if item]
        marked = (f"{KEY_MARK * bool(_NUMBER_LIKE.fullmatch(k))}{k}{colon}{_quoted(v, key)}" for k, colon, v in pairs)
        return "{" + ",".join(marked) + "}"
    is_number = bool(_NUMBER_LIKE.fullmatch(value))
    if (is_number and key.endswith(".dt")) or (not is_number and re.fullmatch(r"[\w./\-]*", value, re.ASCII)):
        return value
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value) + "'"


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
            result = getattr(commands, name)(**_loaded("kerr_readout.cli.config").arguments())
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
