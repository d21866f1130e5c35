# Opposite shifts: the current shows the parity and nothing else.
defaults:
  - dispersive
  - _self_

chi: [1.0, -1.0]
drive: 2j
