# The paper's two qubits, in units of κ.
model: dispersive
qubit_detuning: [180.0, 130.0]   # Δq, from the drive
coupling: [18.0, 13.0]           # g
chi: null                        # null: g²/δ
crosstalk: 1.0                   # a factor on J
cavity_detuning: 0.0
drive: 2.0                       # may be complex: 2j, 1+2j; or a .npy file of heights
drive_dt: null                   # how long each height holds; null: one height a sample
qubit_decay: 0.01
dephasing: 0.0
purcell: false
efficiency: 1.0
detection: homodyne              # or heterodyne
phase: 0.0                       # of the measured quadrature, in radians
