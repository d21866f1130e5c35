# @package _global_
# For design.py: the search behind the designs that ship.
data:
  train_shots: 200000
  test_shots: 40000
  backend: fused
design:
  solver: fused
  starts: 12
  swaps: 68
  polish_steps: 8000
