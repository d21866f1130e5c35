"""From a fitted model to something that runs outside Python: a circuit, C, or a controller's weights."""
