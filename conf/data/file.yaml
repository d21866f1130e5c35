# Every key but path is optional unless a message asks for it. See docs/your-own-data.md.
_target_: kerr_readout.cli.config.FileData
path: null                # a file, [g.npy,e.npy] or {g:a.npy,e:b.npy}
dt: null                  # sample spacing, such as 2ns
records: null             # the array of samples, [I,Q] or {g:A,e:B}; a column also by its number, from 1
labels: null              # an array, a column, a second file; or alternating or blocks, with states
states: null              # names for labels 0, 1, 2…
time_axis: null
state_axis: null          # the axis that counts the states, if one does
axes: null                # what axes or columns are, such as [qubit,shot] or {power:setting}
qubit: null               # only this qubit, or these: q5 or [q5,q6]
setting: null             # only this setting of a sweep
round: null               # only this one of a shot's measurements, from 0
averaged: null            # true: each trace is the mean of many shots; false: each is one shot
interleaved: false        # true: the states took turns, although the file holds one after the other
iq: null                  # interleaved, blocks or none
phase_unit: null          # degrees or radians, for a magnitude and a phase
herald: false             # true: keep the shots that a measurement before them found in the ground state
drop_nan: false
decimal: null             # point or comma
encoding: null            # of text and of labels, such as gbk
intermediate_frequency: null   # such as 50MHz
tones: null               # a feedline: each qubit's tone, such as [-88MHz,34MHz]; or auto
bit_order: null           # labels such as 01101: qubit 0 is on the left or the right; null: left, but right for Qiskit
uncorrected: [boxcar, matched]   # a feedline's methods that leave crosstalk as it is
qubit_frequency: null     # for the effective temperature: 5.1GHz or {q5:5.1GHz,q6:4.9GHz}
played: null              # the readout pulse, for the twin's κ and shifts: a file, or a square one's length
calibrate: true           # false: the samples go into the reservoir as they are
train_shots: null         # null: half, at most 4,000; under 400 shots are cross-validated
test_shots: null          # null: the rest
