"""Writing simulated shots to HDF5, in one job or in shards."""

import json
import math
import zlib
from itertools import chain
from pathlib import Path
from shutil import disk_usage
from typing import Annotated

from pydantic import SkipValidation

from kerr_readout.data.reader import open_shots
from kerr_readout.data.spec import FileSpec
from kerr_readout.data.store import stored_settings, write_records
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_choice
from kerr_readout.files import remove_own, user_path
from kerr_readout.settings import Seed, size, validated
from kerr_readout.simulate.simulator import BLOCK_SHOTS, Simulator

_USUAL = preset("simulate")

# The synthetic devices, by the names that `source` takes.
DEVICES = ("lab", "chip")

_BYTES_A_VALUE = 4
_GIGA = 1e9


@validated
def simulate_file(
    source: SkipValidation[Simulator | str],
    out: str | Path,
    shots: Annotated[int, size(1, "shots")] = _USUAL.shots,
    *,
    seed: Seed = 0,
    split: str = _USUAL.split,
    shards: Annotated[int, size(1, "tries")] = _USUAL.shards,
    shard: int | None = None,
) -> int:
    """What `simulate.py` does: write shots to HDF5 as they come, in constant memory. Returns the shots written.

    Examples:
        >>> kr.simulate_file(kr.Simulator(kr.System(), duration=1), "records.h5", shots=256)
        256

    Args:
        source: A `Simulator`; "lab" for a synthetic transmon behind a noisy amplifier; or "chip" for the integrated
            points of six such qubits, in a file like a lab's.
        out: The file.
        shots: How many, over all shards.
        seed: With `split`, it names the stream of shots.
        split: Any name.
        shards: Into how many files the work is cut.
        shard: Which of them this call writes, beside `out`. None, with several shards, joins them into `out`.
    """
    if not isinstance(source, Simulator):
        require_choice("source", source, DEVICES)
    first, stop = _share_of(shots, shard or 0, shards)
    if shard is None and shards > 1:
        return join_shards(user_path(out), shards)
    path = user_path(out) if shard is None else shard_path(user_path(out), shard, shards)
    # A synthetic device's seed: ours and the split's name, in 32 bits each.
    stream = (seed << 32) + zlib.crc32(split.encode())
    if source == "chip":
        if shards > 1:
            raise SettingError("shards", "cannot go with source=chip, which is written in one job.")
        from kerr_readout.simulate.synthetic import LabChip  # slow to import

        chip = LabChip()
        _require_disk(path, shots, chip.values_a_shot)
        chip.write(path, shots, stream)
        return shots
    if isinstance(source, Simulator):
        _require_disk(path, stop - first, source.samples * source.channels)
        description, chunks = source.description(), source.stream(stop, seed=seed, split=split, first=first)
    else:
        from kerr_readout.simulate.synthetic import TRANSMON_SAMPLES, transmon_shots  # slow to import

        _require_disk(path, stop - first, 2 * TRANSMON_SAMPLES)
        # Each block has a seed of its own, from the stream's and its first shot.
        starts = range(first, stop, BLOCK_SHOTS)
        chunks = (transmon_shots(BLOCK_SHOTS, (stream << 32) + at)[: stop - at] for at in starts)
        description = {"source": "lab"}
    write_records(path, chunks, stop - first, json.dumps({**description, "seed": seed, "split": split, "shots": shots}))
    return stop - first


def _share_of(shots: int, shard: int, shards: int) -> tuple[int, int]:
    """A shard's first shot and the next shard's. Each takes whole blocks."""
    blocks = math.ceil(shots / BLOCK_SHOTS)
    if shards > blocks:
        raise SettingError("shards", f"is {shards}, but a shard takes at least {BLOCK_SHOTS} of the {shots} shots.")
    if not 0 <= shard < shards:
        raise SettingError("shard", f"must be from 0 to shards − 1 = {shards - 1}, got {shard}.")
    return blocks * shard // shards * BLOCK_SHOTS, min(blocks * (shard + 1) // shards * BLOCK_SHOTS, shots)


def _require_disk(path: Path, shots: int, values_a_shot: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    size = _BYTES_A_VALUE * shots * values_a_shot
    if size > (free := disk_usage(path.parent).free):
        raise InputError(
            f"{shots:,} shots need {size / _GIGA:,.3g} GB, and {path.parent} has {free / _GIGA:,.3g} GB free."
        )


def shard_path(out: Path, shard: int, shards: int) -> Path:
    return out.with_name(f"{out.stem}.shard-{shard}-of-{shards}{out.suffix}")


def join_shards(out: Path, shards: int) -> int:
    """Returns the shots in the joined file."""
    paths = [shard_path(out, shard, shards) for shard in range(shards)]
    if missing := [str(shard) for shard, path in enumerate(paths) if not path.exists()]:
        raise InputError(f"{out} cannot be joined yet. Simulate the rest with -m shard={','.join(missing)}.")
    files = [open_shots(FileSpec(path)) for path in paths]
    if len(settings := {stored_settings(path) for path in paths}) > 1:
        raise InputError(f"The shards of {out} were simulated with different settings, so they are not joined.")
    shots = sum(len(file.usable) for file in files)
    chunks = chain.from_iterable(file.chunks(file.usable) for file in files)
    write_records(out, (chunk.by_qubit()[0] for chunk in chunks), shots, settings.pop())
    for path in paths:
        remove_own(path)
    return shots
