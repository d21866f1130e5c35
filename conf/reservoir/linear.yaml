# The paper's linear control: the k2 network without its Kerr term.
defaults:
  - k5
  - _self_

nodes: 2
gamma: 0.2
nonlinearity: 0.0
