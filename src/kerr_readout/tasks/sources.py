"""A run's shots, whatever they come from: a split for each qubit at each setting, made only when its turn comes."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from tqdm import tqdm

from kerr_readout.data.averages import MOST_AVERAGES, are_means
from kerr_readout.data.reader import LabFile, open_lab_file
from kerr_readout.data.records import Records, Shots
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.shots import is_chip, require_shots
from kerr_readout.data.spec import FileSpec, Place, Setting, Swept, is_in_memory, listed, nearest_setting, shown_setting
from kerr_readout.data.units import SIMULATION_UNIT
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_memory, require_within, warn
from kerr_readout.methods.qubits import Qubits
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, Split, split_file, split_given, split_records, split_simulated

# Shots, or where they come from: each qubit's by name, a simulator, a file, or a file a state.
# A DataFrame or a Dataset may stand for a file.
Source = (
    FileSpec | Shots | Mapping[str, Records] | Simulator | str | Path | list[str] | tuple[str, ...] | dict[str, str]
)
# Of training and of test shots.
Counts = tuple[int | None, int | None]

# A qubit's result keeps its training shots as they came and as they were mended, and as many held-out ones.
_BYTES_A_KEPT_VALUE = 24
# The most values of a file that a design holds in memory, and one in how many of its shots choose among rounds.
_MOST_DESIGN_VALUES = 200_000_000
_ONE_VALIDATES_IN = 5


def open_for(model: Qubits | None, spec: FileSpec) -> LabFile:
    """The part of a file that `spec` asks for, and that the model, if there is one, has a method for."""
    if model and model.is_line:
        spec = replace(spec, tones=spec.tones or "auto")
    file = open_lab_file(spec)
    if model is None:
        return file.selected()
    if model.is_chip and spec.qubits and len(spec.qubits) == 1:
        file = file.named(spec.qubits[0])
    file = _own_qubits(model, file.selected())
    places = {
        place for name, own in file.by_qubit().items() for place in _own_setting(model.reader_of(name), own).places
    }
    return file.where(places.__contains__)


def shots_for(model: Qubits | None, file: LabFile, place: Place, labelled: bool = True) -> ShotFile:
    """A model that is to read the shots settles their shape."""
    if model is None:
        return file.open(place, labelled=labelled)
    fitted = model.reader_of(place.name).calibration
    return file.open(place, labelled=labelled, model_shape=(fitted.samples, fitted.channels))


def _own_qubits(model: Qubits, file: LabFile) -> LabFile:
    if model.is_chip:
        return _chip_qubits(model, file)
    name = model.calibration.origin.qubit
    if name in file.qubits and file.spec.qubit is None:
        return file.where(lambda place: place.name == name)
    file.require_one_qubit()
    if name is not None and file.places[0].qubit not in (None, name):
        warn(f"The model was fitted to {name}, and these shots are of {file.qubits[0]}.", stacklevel=2)
    return file


def _chip_qubits(chip: Qubits, file: LabFile) -> LabFile:
    names = list(chip.by_name)
    known = listed(names)
    if file.places[0].qubit is None:
        first = shlex.quote(f"data.qubit={names[0]}")
        raise InputError(f"The model reads {known}, and {file.name} names no qubit. Say which it is, as in {first}.")
    unknown = [name for name in file.qubits if name not in names]
    if len(unknown) == len(file.qubits) or (unknown and file.spec.qubit is not None):
        raise InputError(f"The model knows the qubits {known}, but not {listed(unknown)}.")
    if unknown:
        warn(f"The model has no method for {listed(unknown)}, so they are left out.", stacklevel=2)
    present = set(file.qubits)
    if file.spec.qubit is None and (absent := [name for name in names if name not in present]):
        warn(f"{file.name} has no shots of {listed(absent)}.", stacklevel=2)
    chip.warn_of_dead(file.qubits)
    return file.where(lambda place: place.name in names)


def _own_setting(method: Qubits, file: LabFile) -> LabFile:
    wanted = method.calibration.origin.setting
    if len(file.settings) > 1 and nearest_setting(wanted, file.settings):
        return file.at(wanted)
    file.require_one_setting()
    if wanted and file.settings[0] and not nearest_setting(wanted, file.settings):
        warn(
            f"{file.qubits[0]} was fitted at the setting {shown_setting(wanted)}, and these shots are at "
            f"{shown_setting(file.settings[0])}.",
            stacklevel=2,
        )
    return file


@dataclass(frozen=True, eq=False)
class Splits:
    """
    Attributes:
        qubits: By name, then by setting. A feedline is one entry.
        swept: What the settings are values of.
        spec: Where the shots are, if they are in files.
        inputs: Every file that is read.
        are_means: Whether they are mean traces, which all train and give no score.
    """

    qubits: dict[str, dict[Setting, Callable[[], Split]]]
    swept: tuple[Swept, ...] = ()
    spec: FileSpec | None = None
    inputs: list[Path] = field(default_factory=list)
    are_means: bool = False

    @classmethod
    def of(cls, split: Split) -> "Splits":
        return cls({split.place.name: {(): lambda: split}})

    def each(self, progress: bool) -> Iterable[tuple[str, Setting, Callable[[], Split]]]:
        places = [(name, *each) for name, settings in self.qubits.items() for each in settings.items()]
        return tqdm(places, "Qubits and settings", disable=len(places) == 1 or not progress, leave=False)

    def only(self) -> Split:
        """For work on one qubit at one setting, with a stored model that has already narrowed a file down."""
        if len(self.qubits) > 1:
            raise InputError(f"These are the shots of {listed(list(self.qubits))}, and one qubit is needed here.")
        return next(iter(next(iter(self.qubits.values())).values()))()


def file_spec(source: Source | None, options: dict[str, Any]) -> FileSpec | None:
    """The file that a public function's `source` names, with the `options` that describe it; None if it is no file."""
    if isinstance(source, FileSpec) and not options:
        return source
    if is_in_memory(source) or (isinstance(source, str | Path | dict) and not is_chip(source)):
        return FileSpec(cast(Any, source), **options)
    if isinstance(source, list | tuple) and all(isinstance(each, str | Path) or is_in_memory(each) for each in source):
        return FileSpec(tuple(source), **options)
    if options:
        raise SettingError(next(iter(options)), "is no option here, unless it describes a file and the shots are one.")
    return None


def splits_of(
    source: Source,
    counts: Counts,
    usual: str,
    seed: int,
    model: Qubits | None,
    options: dict[str, Any],
    test: Shots | Mapping[str, Records] | None = None,
) -> Splits:
    """The preset `usual` has a simulator's counts, `options` describe a file, and `test` shots are the caller's own."""
    is_to_split = any(option is not None for option in (*counts, *options.values()))
    if test is not None and (is_to_split or not (isinstance(source, Shots) or is_chip(source))):
        raise SettingError("test", "goes with training shots in memory, and with no option that reads or splits them.")
    if test is None and (spec := file_spec(source, options)):
        return file_splits(open_for(model, spec), counts, seed, model)
    if model and model.is_chip:
        model.methods_for(source)
    if isinstance(source, Simulator):
        defaults = preset(usual)
        train_shots = defaults.train_shots if counts[0] is None else counts[0]
        test_shots = defaults.test_shots if counts[1] is None else counts[1]
        return Splits.of(split_simulated(source, train_shots, test_shots, seed))
    if not is_chip(source):
        shots = require_shots(source)
        return Splits.of(
            split_records(shots, *counts, seed) if test is None else split_given(shots, require_shots(test))
        )
    if test is None:
        return _chip_splits(source, model, lambda name: split_records(source[name], *counts, seed))
    if not is_chip(test) or set(source) != set(test):
        raise InputError("The training and the test shots must be dictionaries with the same qubits.")
    return _chip_splits(test, model, lambda name: split_given(source[name], test[name]))


def _chip_splits(tested: Mapping[str, Records], model: Qubits | None, split: Callable[[str], Split]) -> Splits:
    require_within("qubits in a file", len(tested), "The dictionary of shots")
    if model is not None and not model.is_chip and len(tested) > 1:
        raise InputError("This model does not read several qubits by name. Give it one qubit's shots.")

    def named(name: str) -> Split:
        # Qubits with equally many shots are taken to have been read together.
        return replace(split(name), place=Place(str(name)), series=len(tested[name]))

    return Splits({str(name): {(): partial(named, name)} for name in tested})


def first_readable(file: LabFile, model: Qubits | None, labelled: bool = True) -> ShotFile:
    """Announce the shots that stand for the file. If no qubit's can be read, the first one says why."""
    troubles = []
    for place in file.first_round().places:
        try:
            shots = replace(shots_for(model, file, place, labelled), outline=tuple(file.outline()))
        except InputError as error:
            troubles.append(error)
        else:
            shots.announce(file.spec)
            return shots
    raise troubles[0]


def file_splits(file: LabFile, counts: Counts, seed: int, model: Qubits | None) -> Splits:
    first = first_readable(file, model)
    if first.tones is not None and first.labels.shape[1] > 1:
        _require_one_place(file)

    def opened(place: Place) -> ShotFile:
        return first if place == first.place else shots_for(model, file, place)

    def split_at(own: LabFile, position: int) -> Split:
        place, *later = sorted(
            (each for each in own.places if each.setting == own.settings[position]), key=lambda each: each.round
        )
        shots = opened(place)
        method = None if model is None else model.reader_of(place.name)
        # A cross-validation would choose a sweep's setting on the shots that score it.
        split = split_file(shots, *counts, seed, method, must_hold_out=len(own.settings) > 1)
        return replace(
            split,
            series=(position, len(shots.labels), file.numbering(place)),
            later_rounds=[partial(opened, each) for each in later],
            file_shots=len(shots.labels),
            remarks=[*_news(shots, first), *split.remarks],
        )

    spec = None if any(map(is_in_memory, file.spec.sources)) else file.spec
    common: dict[str, Any] = {"swept": file.swept, "spec": spec, "inputs": file.paths}
    if model is None and _holds_means(file, first, opened):
        file.require_one_setting()
        places = file.first_round().places
        return Splits({at.name: {at.setting: partial(_whole, opened, at)} for at in places}, are_means=True, **common)
    qubits: dict[str, dict[Setting, Callable[[], Split]]] = {
        name: {setting: partial(split_at, own, position) for position, setting in enumerate(own.settings)}
        for name, own in file.by_qubit().items()
    }
    if len(file.first_round().places) == 1:
        split = Splits(qubits).only()  # so that a bad count is refused at once
        qubits = {first.place.name: {first.place.setting: lambda: split}}
    else:
        _require_room(first, len(qubits), counts[0])
    return Splits(qubits, **common)


def _require_one_place(file: LabFile) -> None:
    """Sweeps, rounds and chips are compared qubit by qubit, and a feedline's qubits cannot be taken apart."""
    first = file.only_place()
    if len(file.rounds) > 1:
        raise InputError(
            f"{file.name} has {len(file.rounds)} measurements of each shot, and a feedline is fitted to one. Choose "
            f"it, as in data.round={first.round}."
        )


def _whole(opened: Callable[[Place], ShotFile], place: Place) -> Split:
    return Split(opened(place).load(), None, place=place)


def _news(shots: ShotFile, described: ShotFile) -> Sequence[str]:
    """What the description of the first qubit has not said of this one."""
    said = {*described.cautions, *described.drops}
    return [f"{note[0].upper()}{note[1:]}." for note in (*shots.cautions, *shots.drops) if note not in said]


def _holds_means(file: LabFile, first: ShotFile, opened: Callable[[Place], ShotFile]) -> bool:
    if file.spec.averaged and first.samples == 1:
        raise InputError(f"{file.name} holds integrated points, and averages of those say nothing of single shots.")
    if file.spec.averaged is not None:
        return file.spec.averaged
    is_few = len(first.usable) <= MOST_AVERAGES * len(first.states)
    if first.samples == 1 or first.tones is not None or first.time_unit == SIMULATION_UNIT or not is_few:
        return False
    # A dead qubit's means are as alike as its shots would be, so any one qubit speaks for the file.
    for place in file.first_round().places:
        with suppress(InputError):
            if are_means(opened(place).load().by_qubit()[0]):
                return True
    return False


def _require_room(first: ShotFile, qubits: int, train: int | None) -> None:
    values = min(len(first.usable), train or MOST_TRAIN_SHOTS) * first.samples * first.channels
    way_out = "Choose fewer with data.qubit, or lower data.train_shots."
    require_memory(f"Fitting {qubits} qubits in one run", _BYTES_A_KEPT_VALUE * values * qubits, way_out)


def design_splits(spec: FileSpec, counts: Counts, seed: int) -> tuple[Records, Records]:
    """A file's shots for a design: those that the gradient sees, and those that choose among rounds."""
    whole = open_for(None, spec)
    if whole.spec.tones is not None:
        raise SettingError("data.tones", "is for train.py, where reservoir=tailored designs a network for each qubit.")
    whole.only_place()
    file = first_readable(whole, None)
    train, validation = counts
    total = min(len(file.usable), _MOST_DESIGN_VALUES // (file.samples * file.channels))
    validation = validation or max(len(file.states), min(total // _ONE_VALIDATES_IN, total - (train or 0)))
    split = split_file(file, train or total - validation, validation, seed)
    return split.train.by_qubit()[0], Records.concatenate([chunk.by_qubit()[0] for chunk in split.test or ()])
