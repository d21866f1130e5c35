# The paper's ten-node network.
defaults:
  - k5
  - _self_

nodes: 10
