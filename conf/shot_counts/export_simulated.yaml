# The training shots refit the head of each chip.
train_shots: 400
test_shots: 4000
