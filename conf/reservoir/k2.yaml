# The paper's two-node network.
defaults:
  - k5
  - _self_

nodes: 2
gamma: 0.2
