"""What a command can ask about the job that Hydra is running it in."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from kerr_readout.cli import sweep
from kerr_readout.errors import warn
from kerr_readout.files import Files

# A job's composed config.
Values = dict[str, Any]
# The running job's config, as Hydra composed it.
composed: list[DictConfig] = []


def run_directory() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def config_files() -> Files:
    """What Hydra would write into .hydra before the job starts, and so over an earlier run's. It is told not to."""
    hydra = HydraConfig.get()
    if hydra.output_subdir is not None:
        return {}
    parts = {"config": composed[0], "hydra": HydraConfig.instance().cfg, "overrides": hydra.overrides.task}
    return {f".hydra/{name}.yaml": OmegaConf.to_yaml(part) for name, part in parts.items()}


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def overrides() -> list[str]:
    return list(HydraConfig.get().overrides.task)


def choice(group: str) -> str | None:
    """The preset that a config group ended up with."""
    return HydraConfig.get().runtime.choices.get(group)


def has_own_config() -> bool:
    """Whether a user's config file took part, so that the typed keys alone do not repeat the job."""
    return any(re.match(r"--config-(name|path|dir)|-c[npd]", argument) for argument in sys.argv[1:])


def config_dir_flags() -> list[str]:
    """The `--config-dir` that another command needs to find the same user's files, if one was given."""
    sources = HydraConfig.get().runtime.config_sources or []
    return [f"--config-dir={source.path}" for source in sources if source.provider == "command-line"]


def checkout() -> Path | None:
    """The checkout whose script was run, if one was."""
    script = Path(sys.argv[0]).absolute()
    folders = (script.parent, script.parent.parent) if script.suffix == ".py" else ()
    return next((folder for folder in folders if (folder / "scripts/predict.py").is_file()), None)


def _is_among(override: str, keys: Iterable[str]) -> bool:
    key = override.lstrip("+~").partition("=")[0]
    return any(key == name or key.startswith(f"{name}.") for name in keys)


def typed_keys(*, among: Iterable[str] | None = None, without: Iterable[str] = ()) -> list[str]:
    """The job's keys, or groups of keys, as they could be typed again."""
    kept = (each for each in overrides() if (among is None or _is_among(each, among)) and not _is_among(each, without))
    return [re.sub(r"^([^=]*=)'([^',]*)'$", r"\1\2", override) for override in kept]


def own_output(out: Path) -> Path:
    """`out`; or in a sweep, if another job writes there, the same name with this job's number."""
    return sweep.claim(out) if in_sweep() else out


def note_unused(reason: str, *keys: str) -> None:
    """Say which of these keys, or groups of keys, were set to no effect. Earlier releases took them, so they pass."""
    if idle := [each.lstrip("+~").partition("=")[0] for each in typed_keys(among=keys)]:
        verb = "has" if len(idle) == 1 else "have"
        warn(f"{', '.join(idle)} {verb} no effect here: {reason}.")
