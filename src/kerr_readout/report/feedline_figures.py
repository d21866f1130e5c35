"""Pictures of qubits that are read together: a feedline's spectrum, and their crosstalk."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.report.style import fixed, short, styled

_MOST_TICKS = 22
# Longer names would run into those of the neighbouring tones, unless they are written vertically.
_LONGEST_HORIZONTAL_NAME = 3


@styled()
def spectrum_figure(frequencies: np.ndarray, decibels: np.ndarray, tones: Mapping[str, float], unit: str) -> Figure:
    """`tones` has each qubit's frequency, by its name."""
    are_vertical = max(map(len, tones)) > _LONGEST_HORIZONTAL_NAME
    figure, axes = fixed(4.6, 3.6, (0.14, 0.14, 0.97, 0.8 if are_vertical else 0.92))
    axes.plot(frequencies, decibels, color="#332288", linewidth=0.9)
    for qubit, tone in tones.items():
        axes.axvline(tone, color="#CC6677", linewidth=0.7, linestyle=":", zorder=0)
        label = axes.text(tone, 1.01, short(qubit), transform=axes.get_xaxis_transform(), size=8)
        label.set(ha="center", va="bottom", rotation=90 if are_vertical else 0)
    axes.set(xlabel=f"Frequency ({unit})", ylabel="Power over the floor (dB)")
    return figure


@styled()
def cross_fidelity_figure(name: str, title: str, matrices: Mapping[str, np.ndarray], qubits: list[str]) -> Figure:
    """One of the matrices, on a colour scale that suits them all. The diagonal is off the scale, and left blank."""
    figure, axes = fixed(4.6, 3.9, (0.17, 0.19, 0.93, 0.92))
    size = len(matrices[name])
    off = {key: np.where(np.eye(size, dtype=bool), np.nan, 100 * matrix) for key, matrix in matrices.items()}
    reach = max(0.1, *(abs(np.nan_to_num(matrix)).max() for matrix in off.values()))
    image = axes.imshow(off[name], cmap="PuOr_r", vmin=-reach, vmax=reach)
    for (row, column), value in np.ndenumerate(100 * matrices[name]) if size <= 10 else ():
        if np.isfinite(value):
            colour = "white" if row != column and abs(value) > 0.6 * reach else "black"
            text = f"{value:.0f}" if row == column else f"{round(value, 1) + 0:.1f}"
            axes.text(column, row, text, ha="center", va="center", size=8 if size < 7 else 6, color=colour)
    ticks = range(0, size, -(-size // _MOST_TICKS))
    names = [short(qubits[tick]) for tick in ticks]
    axes.set_xticks(ticks, names, rotation=90 if size > 8 else 0)
    axes.set_yticks(ticks, names)
    axes.set(xlabel="Prepared qubit", ylabel="Read qubit")
    axes.set_title(title, y=1)
    figure.colorbar(image, label="Cross-fidelity (%)")
    return figure
