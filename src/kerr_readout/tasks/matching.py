"""Which shots of a file a stored model reads: its own qubits, each at the setting that it was fitted at."""

import shlex
from dataclasses import replace

from kerr_readout.classifier.chip import ChipReadout, warn_of_dead
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.model import AnyModel, Model, calibration_of
from kerr_readout.errors import InputError, warn
from kerr_readout.records.layouts.axes import Shape
from kerr_readout.records.places import Place, listed, nearest_setting, shown_setting
from kerr_readout.records.reader import LabFile, open_lab_file
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec


def open_for(model: AnyModel | None, spec: FileSpec) -> LabFile:
    """The part of a file that `spec` asks for, and that the model, if there is one, has a method for."""
    if isinstance(model, Feedline):
        spec = replace(spec, tones=spec.tones or "auto")
    file = open_lab_file(spec)
    if model is None:
        return file.selected()
    if isinstance(model, ChipReadout) and spec.qubits and len(spec.qubits) == 1:
        file = file.named(spec.qubits[0])
    file = _own_qubits(model, file.selected())
    places = {
        place for name, own in file.by_qubit().items() for place in _own_setting(method_of(model, name), own).places
    }
    return file.where(places.__contains__)


def method_of(model: AnyModel, name: str) -> Model:
    return model.qubits[name] if isinstance(model, ChipReadout) else model


def shots_for(model: AnyModel | None, file: LabFile, place: Place, labelled: bool = True) -> ShotFile:
    """A model that is to read the shots settles their shape."""
    return file.open(place, labelled=labelled, model_shape=_shape(model, place))


def _shape(model: AnyModel | None, place: Place) -> Shape | None:
    if model is None:
        return None
    calibration = calibration_of(method_of(model, place.name))
    return calibration.samples, calibration.channels


def _own_qubits(model: AnyModel, file: LabFile) -> LabFile:
    if isinstance(model, ChipReadout):
        return _chip_qubits(model, file)
    name = calibration_of(model).origin.qubit
    if name in file.qubits and file.spec.qubit is None:
        return file.where(lambda place: place.name == name)
    file.require_one_qubit()
    if name is not None and file.places[0].qubit not in (None, name):
        warn(f"The model was fitted to {name}, and these shots are of {file.qubits[0]}.", stacklevel=2)
    return file


def _chip_qubits(chip: ChipReadout, file: LabFile) -> LabFile:
    known = listed(list(chip.qubits))
    if file.places[0].qubit is None:
        first = shlex.quote(f"data.qubit={next(iter(chip.qubits))}")
        raise InputError(f"The model reads {known}, and {file.name} names no qubit. Say which it is, as in {first}.")
    unknown = [name for name in file.qubits if name not in chip.qubits]
    if len(unknown) == len(file.qubits) or (unknown and file.spec.qubit is not None):
        raise InputError(f"The model knows the qubits {known}, but not {listed(unknown)}.")
    if unknown:
        warn(f"The model has no method for {listed(unknown)}, so they are left out.", stacklevel=2)
    present = set(file.qubits)
    if file.spec.qubit is None and (absent := [name for name in chip.qubits if name not in present]):
        warn(f"{file.name} has no shots of {listed(absent)}.", stacklevel=2)
    warn_of_dead(chip, file.qubits)
    return file.where(lambda place: place.name in chip.qubits)


def _own_setting(method: Model, file: LabFile) -> LabFile:
    wanted = calibration_of(method).origin.setting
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
