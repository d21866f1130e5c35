train_shots: 40           # totals over all states
test_shots: 2400
duration: 10.0            # in 1/κ
dt: 0.025
step: null                # integration step; null: from the system's rates
cutoff: null              # photon levels; null: from the system's drive
backend: torchsde         # or fused
