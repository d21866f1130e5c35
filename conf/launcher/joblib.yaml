# @package _global_
# One job to each core of this machine.
defaults:
  - override /hydra/launcher: joblib

threads: 1
