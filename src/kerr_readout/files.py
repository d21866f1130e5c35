"""Users' paths, and writing files: whole or not at all, and only over ones that the package wrote and nobody changed.

A hidden manifest beside them has the digest of each file that was written. Lines are only ever added to it, so jobs
can share a folder without a lock.
"""

import hashlib
import io
import json
import os
import shutil
import uuid
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from kerr_readout.errors import InputError, SettingError, warn

PARTIAL_SUFFIX = ".partial"
NEVER_UNPICKLE = "which can run code and is never opened. Save plain arrays, for example with numpy.savez."
# Strict JSON. NumPy values become plain ones.
JSON = json.JSONEncoder(indent=2, ensure_ascii=False, allow_nan=False, default=lambda value: value.tolist())

MANIFEST = ".kerr-readout.jsonl"
MANIFEST_VERSION = 2
# Version 1 was one JSON object, and listed exports alone.
_FIRST_MANIFEST = ".kerr-export.json"
# The kind of any output that is no run and no export.
_FILE = "file"
# Each file's content, by its path within a folder.
Files = dict[str, str | bytes]


def user_path(path: str | Path) -> Path:
    """Every path that a user gives goes through here, so that ~ always means the same."""
    return Path(os.path.expanduser(path))


def require_not_input(out: str | Path, inputs: Iterable[str | Path | None], key: str = "out") -> None:
    """Refuse to write over an input, by whatever spelling or link."""
    target = user_path(out)
    for path in map(user_path, filter(None, inputs)):
        if path.resolve() == target.resolve() or (path.exists() and target.exists() and path.samefile(target)):
            raise SettingError(key, f"would write {out}, which is also an input. Choose another name.")


def json_text(content: object) -> str:
    return JSON.encode(content) + "\n"


def csv_cell(cell: object) -> str:
    """One cell, quoted where needed, with text kept from running as a spreadsheet formula."""
    text = f"'{cell}" if _looks_like_formula(cell) else str(cell)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def _looks_like_formula(cell: object) -> bool:
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return False
    # States named +, - or -1 are common and harmless.
    return cell.startswith(("=", "@")) or not (cell.strip("+-") == "" or cell[1:].replace(".", "", 1).isdigit())


def require_readable(path: Path) -> bytes:
    """Refuse a missing, empty, unfinished or pickled file, and return its first bytes."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    if path.name.startswith(".") and path.suffix == PARTIAL_SUFFIX:
        raise InputError(f"{path} is the unfinished output of an interrupted run. Delete it and run again.")
    with path.open("rb") as stream:
        head = stream.read(4096)
        stream.seek(max(0, path.stat().st_size - 1))
        last = stream.read(1)
    if not head:
        raise InputError(f"{path} is empty.")
    # A safetensors or zip file may begin and end like a pickle by chance; a real one has no header after it.
    binary_pickle = head[0] == 0x80 and head[1:2] in b"\2\3\4\5" and head[8:9] != b"{"
    text_pickle = head.startswith((b"(dp", b"(lp", b"cnumpy", b"}q", b"]q"))
    if (last == b"." and (binary_pickle or text_pickle)) or (head.startswith(b"PK") and b"/data.pkl" in head):
        raise InputError(f"{path} is a pickle, {NEVER_UNPICKLE}")
    return head


def _scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _listed(folder: Path) -> list[tuple[str, str, str]]:
    """(name, digest, kind of output) of each file that was written. What cannot be read vouches for nothing."""
    entries = []
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        files = json.loads((folder / _FIRST_MANIFEST).read_bytes())["files"]
        entries += [(name, digest, "export") for name, digests in files.items() for digest in digests]
    with suppress(OSError):
        for line in (folder / MANIFEST).read_bytes().splitlines():
            with suppress(ValueError, LookupError, TypeError, AttributeError):
                output = json.loads(line)
                entries += [(name, digest, output["kind"]) for name, digest in output["files"].items()]
    return entries


def ours_among(paths: Iterable[Path]) -> list[Path]:
    """Those that hold exactly what the package once wrote under their names."""
    files = {path: path.resolve() for path in paths if path.is_file() and not path.is_symlink()}
    known: dict[Path, set[str]] = {}
    # An output's files lie in its folder, or one level down.
    for folder in {folder for path in files.values() for folder in path.parents[:2]}:
        for name, digest, _ in _listed(folder):
            known.setdefault(folder / name, set()).add(digest)
    return [path for path, whole in files.items() if whole in known and _digest(path) in known[whole]]


def is_ours(path: Path) -> bool:
    return bool(ours_among([path]))


def earlier_files(folder: Path, kind: str, besides: Container[str] = ()) -> list[Path]:
    """The unchanged files that outputs of this kind have left in a folder."""
    kinds = {name: own for name, _, own in _listed(folder) if name not in besides}
    inside = (folder / name for name, own in kinds.items() if own == kind and ".." not in Path(name).parts)
    return ours_among(path for path in inside if path.is_relative_to(folder))


def warn_of_earlier(folder: Path, kind: str, names: Container[str]) -> None:
    """For an output that has just written `names`, and leaves the other files of its kind where they are."""
    # TensorBoard's events have a new name each time, and their logger removes the earlier ones.
    paths = (path for path in earlier_files(folder, kind, besides=names) if ".tfevents." not in path.name)
    if earlier := [path.relative_to(folder).as_posix() for path in paths]:
        warn(f"{folder} also has {', '.join(earlier)}, from an earlier {kind} and not this one.", stacklevel=3)


def remove_own(path: Path) -> None:
    if is_ours(path):
        path.unlink()


def require_free(folder: str | Path, names: Iterable[str]) -> None:
    """Each name must be unused, or be that of an empty file or of one that `is_ours`."""
    folder = user_path(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"Cannot write into {folder}: it is a file, and must be a folder.")
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    ours = set(ours_among(taken))
    for path in taken:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        is_empty = path.is_file() and not path.is_symlink() and not path.stat().st_size
        if not is_empty and path not in ours:
            raise InputError(
                f"{path} is yours or has your changes, as far as {MANIFEST} shows, so it is not replaced. Move or "
                "delete it, or write elsewhere."
            )


def require_free_file(path: str | Path) -> None:
    require_free(user_path(path).parent, [user_path(path).name])


@dataclass(frozen=True)
class Output:
    """Files on their way into a folder.

    Attributes:
        scratch: Where they are written, under the names that they will have.
        stale: Earlier files that are removed when these take their places.
    """

    folder: Path
    kind: str
    scratch: Path
    stale: set[Path] = field(default_factory=set)

    def path(self, name: str) -> Path:
        (self.scratch / name).parent.mkdir(parents=True, exist_ok=True)
        return self.scratch / name

    def add(self, files: Files) -> None:
        for name, content in files.items():
            self.path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def output_in(folder: str | Path, names: Iterable[str], kind: str = _FILE) -> Iterator[Output]:
    """Nothing in the folder changes until the block has succeeded. `names` are checked before it starts."""
    folder = user_path(folder)
    names = list(names)
    require_free(folder, names)
    title = Path(names[0]).name if kind == _FILE and len(names) == 1 else kind
    output = Output(folder, kind, _scratch_for(folder / title))
    try:
        output.scratch.mkdir(parents=True)
        yield output
        _publish(output)
    except OSError as error:
        # A failed write names no file, or one in the scratch folder.
        if error.strerror and (error.filename is None or output.scratch.name in str(error.filename)):
            error.filename = str(folder.absolute())
        raise
    finally:
        shutil.rmtree(output.scratch, ignore_errors=True)


def _publish(output: Output) -> None:
    """The earlier files go before any new one comes, so that a kill at any moment leaves those of one output."""
    folder = output.folder
    written = [path for path in sorted(output.scratch.rglob("*")) if path.is_file() and path.name != MANIFEST]
    digests = {path.relative_to(output.scratch).as_posix(): _digest(path) for path in written}
    require_free(folder, digests)
    for path, name in zip(written, digests, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())
    line = json.dumps({"version": MANIFEST_VERSION, "kind": output.kind, "files": digests})
    # In a shared folder the manifest may be another user's. These files then count as the user's own.
    with suppress(PermissionError), (folder / MANIFEST).open("a", encoding="utf-8") as manifest:
        manifest.write(f"\n{line}")
    targets = [folder / name for name in digests]
    # The first file takes its place in one step, so a file that stands alone is never missing.
    for path in output.stale.union(targets).difference(targets[:1]):
        path.unlink(missing_ok=True)
    for path, target in zip(written, targets, strict=True):
        path.replace(target)


def write_files(folder: str | Path, files: Files, kind: str = _FILE) -> None:
    with output_in(folder, files, kind) as output:
        output.add(files)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    path = user_path(path)
    with output_in(path.parent, [path.name]) as output:
        yield output.path(path.name)


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: str | Path, content: object) -> None:
    with text_stream(path) as stream:
        stream.writelines(JSON.iterencode(content))
        stream.write("\n")


@contextmanager
def text_stream(path: str | Path) -> Iterator[TextIO]:
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        yield stream


@contextmanager
def csv_rows(path: str | Path) -> Iterator[Callable[[Sequence[object]], object]]:
    """Yield a function that writes one CSV row."""
    with text_stream(path) as stream:
        yield lambda row: stream.write(",".join(map(csv_cell, row)) + "\r\n")


class _Deferring(io.FileIO):
    """HDF5 cannot close a file once a write has failed, and may then crash. So the failure is kept from it."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._deferred():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._deferred():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _deferred(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error

    def require_written(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def new_hdf5(path: str | Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield a file that takes its place once it is whole, and a function that raises if a write has failed so far."""
    import h5py  # slow to import

    with atomic_path(path) as scratch, _Deferring(scratch, "w+") as stream:
        with h5py.File(stream, "w") as file:
            yield file, stream.require_written
        stream.require_written()


def write_private(path: Path, content: bytes) -> None:
    """For a cache's entry or a sweep's note, which no user names. It is replaced in one step, and not listed."""
    scratch = _scratch_for(path)
    try:
        with scratch.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
