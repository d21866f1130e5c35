"""Writing simulated shots to HDF5, in one job or in shards."""

import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from shutil import disk_usage
from typing import Annotated, NamedTuple

from kerr_readout.data.reader import open_shots
from kerr_readout.data.records import Records
from kerr_readout.data.spec import FileSpec
from kerr_readout.data.store import stored_settings, write_records
from kerr_readout.errors import InputError, SettingError, require_choice
from kerr_readout.files import remove_own, user_path
from kerr_readout.settings import Seed, size, validated
from kerr_readout.simulate.simulator import BLOCK_SHOTS, Simulator

# The synthetic devices, by the names that `source` takes.
DEVICES = ("lab", "chip")

_BYTES_A_VALUE = 4
_GIGA = 1e9


def simulate_file(
    source: Simulator | str,
    out: str | Path,
    shots: int = 2000,
    *,
    seed: int = 0,
    split: str = "simulated",
    shards: int = 1,
    shard: int | None = None,
) -> int:
    """What `simulate.py` does: write shots to HDF5 as they come, in constant memory. Returns the shots written.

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
    job, path = _Simulation(shots, seed, split, shards, shard), user_path(out)
    if shard is None:
        return join_shards(path, shards) if shards > 1 else job.write(source, path)
    return job.write(source, shard_path(path, shard, shards))


class _Stream(NamedTuple):
    description: dict[str, object]
    values_a_shot: int
    chunks: Iterator[Records]


@validated
@dataclass(frozen=True)
class _Simulation:
    """One job's share of a file. The fields are `simulate_file`'s arguments."""

    shots: Annotated[int, size(1, "shots")]
    seed: Seed
    split: str
    shards: Annotated[int, size(1, "tries")]
    shard: int | None

    def __post_init__(self) -> None:
        if self.shards > self._blocks:
            raise SettingError(
                "shards", f"is {self.shards}, but a shard takes at least {BLOCK_SHOTS} of the {self.shots} shots."
            )
        if self.shard is not None and not 0 <= self.shard < self.shards:
            raise SettingError("shard", f"must be from 0 to shards − 1 = {self.shards - 1}, got {self.shard}.")

    @property
    def _blocks(self) -> int:
        return math.ceil(self.shots / BLOCK_SHOTS)

    def write(self, source: Simulator | str, path: Path) -> int:
        if not isinstance(source, Simulator):
            require_choice("source", source, DEVICES)
        if source == "chip":
            return self._write_chip(path)
        first = self._first_shot(self.shard or 0)
        stop = self._first_shot((self.shard or 0) + 1)
        stream = self._stream(source, first, stop)
        _require_disk(path, stop - first, stream.values_a_shot)
        settings = {**stream.description, "seed": self.seed, "split": self.split, "shots": self.shots}
        write_records(path, stream.chunks, stop - first, json.dumps(settings))
        return stop - first

    def _write_chip(self, path: Path) -> int:
        if self.shards > 1:
            raise SettingError("shards", "cannot go with source=chip, which is written in one job.")
        from kerr_readout.simulate.synthetic import LabChip  # slow to import

        chip = LabChip()
        _require_disk(path, self.shots, chip.values_a_shot)
        chip.write(path, self.shots, self._stream_name)
        return self.shots

    @property
    def _stream_name(self) -> int:
        """The seed and the split's name, in 32 bits each."""
        return (self.seed << 32) + zlib.crc32(self.split.encode())

    def _first_shot(self, shard: int) -> int:
        return min(self._blocks * shard // self.shards * BLOCK_SHOTS, self.shots)

    def _stream(self, source: Simulator | str, first: int, stop: int) -> _Stream:
        if isinstance(source, Simulator):
            chunks = source.stream(stop, seed=self.seed, split=self.split, first=first)
            return _Stream(source.description(), source.samples * source.channels, chunks)
        from kerr_readout.simulate.synthetic import TRANSMON_SAMPLES, transmon_shots  # slow to import

        # Each block has a seed of its own, from the stream's name and its first shot.
        name = self._stream_name
        blocks = (transmon_shots(BLOCK_SHOTS, (name << 32) + at)[: stop - at] for at in range(first, stop, BLOCK_SHOTS))
        return _Stream({"source": "lab"}, 2 * TRANSMON_SAMPLES, blocks)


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
