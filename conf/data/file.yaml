# Every key but path is optional unless a message asks for it. See docs/your-own-data.md.
path: null                # a file, [g.npy,e.npy] or {g:a.npy,e:b.npy}
dt: null                  # sample spacing, such as 2ns
records: null             # the array of samples, [I,Q] or {g:A,e:B}
labels: null              # an array, a column, a second file, or "alternating"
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
drop_nan: false
decimal: null             # point or comma
encoding: null
intermediate_frequency: null   # such as 50MHz
tones: null               # a feedline: each qubit's tone, such as [-88MHz,34MHz]; or auto
bit_order: left           # a feedline's labels such as 01101: qubit 0 is on the left, or the right
uncorrected: [boxcar, matched]   # a feedline's methods that leave crosstalk as it is
qubit_frequency: null     # for the effective temperature: 5.1GHz or {q5:5.1GHz,q6:4.9GHz}
played: null              # the readout pulse, for the twin's κ and shifts: a file, or a square one's length
calibrate: true           # false: the samples go into the reservoir as they are
train_shots: null         # null: half, at most 4,000; under 400 shots are cross-validated
test_shots: null          # null: the rest
