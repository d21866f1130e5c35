_target_: kerr_readout.TomographyTask
states: [phi+, psi+, ++, random]   # see docs/paper.md
shots: 800                # for each state and setting
time: 7.5                 # of the comparison with the conditional state
conditional_shots: 200    # of each state
calibration_shots: 4000   # basis-state shots that measure the assignment matrix
