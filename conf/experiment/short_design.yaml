# @package _global_
# For design.py: a search of a few minutes.
data:
  train_shots: 100000
  test_shots: 20000
  backend: fused
design:
  solver: fused
  starts: 4
  swaps: 8
  polish_steps: 1500
