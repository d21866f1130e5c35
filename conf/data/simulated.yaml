# torchsde simulates the system's measurement currents.
_target_: kerr_readout.cli.config.SimulatedData
train_shots: 40           # totals over all states
test_shots: 2400
duration: ${oc.select:system.record.duration,10.0}   # in 1/κ; for a transmon, in ns
dt: ${oc.select:system.record.dt,0.025}
step: null                # integration step; null: from the system's rates
cutoff: null              # photon levels; null: from the system's drive
backend: torchsde         # or fused
