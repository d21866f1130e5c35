# @package _global_
# Eight states need a longer record, more nodes and more shots than four.
defaults:
  - override /system: three_qubits
  - override /reservoir: k10

data:
  duration: 16.0
  train_shots: 160
reservoir:
  gamma: 0.3
  mu: 2.5
head:
  bias: true
  window: [0.6, 1.0]
