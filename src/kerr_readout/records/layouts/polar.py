"""A magnitude and a phase, as I and Q."""

import re
from dataclasses import replace

import numpy as np

from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.axes import Source
from kerr_readout.records.spec import FileSpec


def _titles(contents: Contents, arrays: list[Array]) -> list[str]:
    """All that the file calls each of two channels, with their units."""
    if len(arrays) == 2:
        return [array.title for array in arrays]
    for axis in range(len(arrays[0].shape)):
        if (named := contents.coordinate(arrays[0], axis)) and named.size == 2:
            titles = [label_name(name) for name in named.load()]
            if order := names.iq_order(titles):
                return [titles[index] for index in order]
    lists = (np.ravel(each) for each in arrays[0].attributes.values() if np.size(each) == 2)
    return [" ".join(map(label_name, entries)) for entries in zip(*lists, strict=True)]


def in_i_and_q(source: Source, contents: Contents, arrays: list[Array], spec: FileSpec, notes: list[str]) -> Source:
    """The source itself, unless the names or the units of its two channels say that one is a phase."""
    titles = _titles(contents, arrays) if source.channels == 2 else []
    phases = [index for index, title in enumerate(titles) if names.is_phase(title)]
    if len(phases) != 1:
        return source
    (angle,) = phases
    stated = spec.phase_unit or names.angle_unit(titles[angle])
    if not stated:
        raise contents.refuse(
            "The samples are a magnitude and a phase, and the file does not say in what unit. Set "
            "data.phase_unit=degrees or data.phase_unit=radians."
        )
    is_in_decibels = bool(re.search(r"(?<![a-z])db[mv]?(?![a-z])", titles[1 - angle].lower()))
    notes.append(f"a magnitude{' in dB' * is_in_decibels} and a phase in {stated}, turned into I and Q")

    def read(start: int, stop: int) -> np.ndarray:
        stored = source.read(start, stop)
        size, phase = stored[..., 1 - angle], stored[..., angle]
        size = (10 ** (size / 20) if is_in_decibels else size) * (stored != source.blank).any(axis=2)
        phase = np.radians(phase) if stated == "degrees" else phase
        return np.stack([size * np.cos(phase), size * np.sin(phase)], axis=2)

    return replace(source, read=read, blank=0)
