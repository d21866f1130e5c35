"""What a bin keeps of a tone's image. One real channel holds the tone at both signs, and only one is mixed down."""

from typing import NamedTuple

import numpy as np

from kerr_readout.classifier.frontend import Frontend


class Image(NamedTuple):
    """`maps` take each bin's I and Q to what the front end gives for them, (bins, 2, 2). None if there is no image."""

    maps: np.ndarray | None

    @classmethod
    def of(cls, frontend: Frontend, bins: int) -> "Image":
        if not frontend.cycles or len(frontend.offset) > 1:
            return cls(None)
        samples = frontend.start + np.arange(bins * frontend.width).reshape(bins, 1, -1)
        # The samples of a unit I and of a unit Q.
        waves = (2 * np.array([[1], [1j]]) * np.exp(2j * np.pi * frontend.cycles * samples)).real
        return cls(np.linalg.inv(frontend.axes) @ waves @ frontend.weights(bins))

    def added_to(self, values: np.ndarray) -> np.ndarray:
        """`values` are (…, bins · components)."""
        if self.maps is None:
            return values
        return (values.reshape(*values.shape[:-1], -1, 1, 2) @ self.maps).reshape(values.shape)
