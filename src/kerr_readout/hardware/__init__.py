"""From a fitted model to something that runs outside Python: a chip, C, or a controller's weights."""
