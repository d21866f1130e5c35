"""The file that the scripts of `kerr-acquire` save: traces, labels, and a description of how they were taken."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from kerr_readout.errors import InputError, SettingError, require_known_version
from kerr_readout.records import store
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.formats.arrays import Array, Contents, as_text, reading
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.places import Place
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.vocabulary import Role

FORMAT = "kerr-readout-traces"
VERSION = 1


def acquired_pieces(contents: Contents, spec: FileSpec) -> list[Piece] | None:
    """A piece for each qubit, or one for a feedline, whose qubits share their traces. None for any other file."""
    with reading(contents.path):
        description = _description(contents)
        if description is None:
            return None
        require_known_version(contents.path, int(description["version"]), VERSION)
        arrays = {array.name: array for array in contents.arrays}
        states, qubits = list(description["states"]), description["qubits"]
        indices = arrays["labels"].load()
        shapes = {(arrays[qubit["traces"]].shape[0], len(qubits)) for qubit in qubits}
        if shapes != {indices.shape} or indices.min() < 0:
            raise InputError(f"{contents.path} is damaged: its labels do not fit its traces.")
        labels = np.array(states)[indices]
        acquisitions = [_acquisition(qubit, contents) for qubit in qubits]
        if len({own.channel for own in acquisitions}) < len(qubits):
            raise InputError(f"{contents.path} is damaged: two of its qubits have the same name.")

        def piece(qubit: dict[str, Any], own_labels: np.ndarray, notes: list[str]) -> Piece:
            """As the package's own records, which need no search for labels, axes or the spacing."""
            records = replace(arrays[qubit["traces"]], name="records", roles=(Role.SHOT, Role.TIME))
            attributes = {"format": store.FORMAT, "version": store.VERSION, "states": states}
            own = contents.part([records, Array.in_memory("labels", own_labels)], *notes)
            return Piece(replace(own, groups={"": attributes | {"dt": qubit["dt"], "time_unit": "s"}}), spec)

        if len(qubits) > 1 and len({qubit["traces"] for qubit in qubits}) == 1:
            tones = tuple(f"{own.tone}Hz" for own in acquisitions) if spec.tones in (None, "auto") else spec.tones
            line = piece(qubits[0], labels, [own.describe() for own in acquisitions])
            return [replace(line, spec=replace(spec, tones=tones), acquisitions=tuple(acquisitions))]
        if spec.tones is not None:
            raise InputError(f"{contents.path} has traces of their own for each qubit, and so is no feedline's.")
        return [
            replace(piece(qubit, labels[:, index], [own.describe()]), place=Place(own.channel), acquisitions=(own,))
            for index, (qubit, own) in enumerate(zip(qubits, acquisitions, strict=True))
        ]


def _description(contents: Contents) -> dict[str, Any] | None:
    for array in contents.arrays:
        is_text = array.name == "description" and array.size == 1 and array.dtype.kind == "U"
        if is_text and FORMAT in (text := as_text(array.load())):
            return json.loads(text)
    return None


def _acquisition(qubit: dict[str, Any], contents: Contents) -> Acquisition:
    try:
        return Acquisition().stating(dict(qubit["acquisition"]))
    except SettingError as error:
        raise InputError(f"{contents.path} is damaged: its {error}") from None
