# Five random nodes with a longer memory than the paper's: better on few shots.
defaults:
  - k5
  - _self_

gamma: 0.35
nonlinearity: 0.07
