# A transmon and its resonator. Frequencies are f = ω/2π in MHz, and times are in ns.
_target_: kerr_readout.Transmon
qubit_frequency: 5000.0
anharmonicity: -220.0
resonator_frequency: 6500.0
coupling: 130.0           # g
kappa: 3.0                # the resonator's linewidth
levels: 4                 # the top one only shifts those below it
prepared: 2               # 3 also prepares f
filter_kappa: null        # the linewidth of a Purcell filter; null: no filter
filter_frequency: null    # null: in tune with the resonator
drive: 3.5                # ε; or a .npy file of heights
drive_dt: null            # how long each height holds; null: one height a sample
drive_frequency: null     # null: midway between the resonator's frequencies for g and e
t1: 30000.0               # apart from Purcell decay
thermal: 0.0              # the rate up, as a share of the rate down
efficiency: 0.3
detection: heterodyne     # or homodyne
phase: 0.0
record:                   # what data.duration and data.dt are, unless you set them
  duration: 400.0
  dt: 4.0
