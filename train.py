"""The main job: `python train.py reservoir=k5`. Hydra composes conf/train.yaml, and then:

1. torchsde simulates the measurement currents, in `simulate/simulator.py`.
2. A frozen `KerrReservoir` integrates them through torchdiffeq, in `reservoir/kerr.py`.
3. A `ReadoutModule` holds that reservoir, and fits its head in Lightning, in `reservoir/lightning.py`.
4. The baselines get the same shots, and the results go to a page and to TensorBoard.

`train` in `cli/commands.py` builds these from the config, and `workflows/compare.py` runs them.
"""

from kerr_readout.cli import train

if __name__ == "__main__":
    train()
