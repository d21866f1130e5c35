# χ = (0.70, 0.60, 0.42) spreads the eight pointer states evenly over the IQ plane; one quadrature would not do.
defaults:
  - dispersive
  - _self_

qubit_detuning: [180.0, 130.0, 230.0]
coupling: [11.2, 8.8, 9.8]
qubit_decay: 0.003
detection: heterodyne
