"""A magnitude and a phase, as I and Q."""

import re
from dataclasses import replace

import numpy as np

from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents, as_text
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.axes import Source
from kerr_readout.records.spec import FileSpec


def _titles(contents: Contents, arrays: list[Array]) -> list[str]:
    """All that the file calls each of two channels, with their units."""
    if len(arrays) == 2:
        return [f"{a.leaf} {a.alias} {as_text(a.attributes.get('long_name', ''))} {a.unit}" for a in arrays]
    for axis in range(len(arrays[0].shape)):
        if (named := contents.coordinate(arrays[0], axis)) and named.size == 2:
            titles = [label_name(name) for name in named.load()]
            if order := names.iq_order(titles):
                return [titles[index] for index in order]
    return []


def in_i_and_q(source: Source, contents: Contents, arrays: list[Array], spec: FileSpec, notes: list[str]) -> Source:
    """The source itself, unless the names or the units of its two channels say that one is a phase."""
    titles = _titles(contents, arrays) if source.channels == 2 else []
    words = [re.findall(r"in[\W_]?phase|[a-z]+|°", title.lower()) for title in titles]
    units = [next(filter(None, map(names.ANGLE_UNIT.fullmatch, own)), None) for own in words]
    is_phase = [
        bool(unit) or ("quadrature" not in own and any(names.split_quadrature(word)[1] == "phase" for word in own))
        for own, unit in zip(words, units, strict=True)
    ]
    if sum(is_phase) != 1:
        return source
    angle = is_phase.index(True)
    stated = spec.phase_unit or ((unit := units[angle]) and ("radians" if unit["radians"] else "degrees"))
    if not stated:
        raise contents.refuse(
            "The samples are a magnitude and a phase, and the file does not say in what unit. Set "
            "data.phase_unit=degrees or data.phase_unit=radians."
        )
    is_in_decibels = not {"db", "dbm"}.isdisjoint(words[1 - angle])
    notes.append(f"a magnitude{' in dB' * is_in_decibels} and a phase in {stated}, turned into I and Q")

    def read(start: int, stop: int) -> np.ndarray:
        stored = source.read(start, stop)
        size, phase = stored[..., 1 - angle], stored[..., angle]
        size = (10 ** (size / 20) if is_in_decibels else size) * (stored != source.blank).any(axis=2)
        phase = np.radians(phase) if stated == "degrees" else phase
        return np.stack([size * np.cos(phase), size * np.sin(phase)], axis=2)

    return replace(source, read=read, blank=0)
