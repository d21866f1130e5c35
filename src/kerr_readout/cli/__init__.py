"""The commands: the only code that knows Hydra."""

import gc

# Torch and Lightning make a million objects as they load; collecting that often costs a fifth of a short run.
gc.set_threshold(200_000)
