# @package _global_
defaults:
  - override /system: parity

task:
  _target_: kerr_readout.ParityTask
  duration: 50.0
  shots: 800
  conditional_shots: 80
  head: parity            # or states: four states, mapped by (1, −1, −1, 1)
  settle: 5.0             # flips before this time are no alarms
  patience: 8.0           # a flip this soon after a jump detects it
  tuning_shots: 400       # for the tuned monitors; 0 leaves them out

# Even and odd differ in level, not in sign. The loss skips the ring-up, whose small signal would set the
# threshold next to the odd level.
head:
  bias: true
  l2: 0.1
  window: [0.3, 1.0]
