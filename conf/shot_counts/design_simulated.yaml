# The test shots are the validation set here.
train_shots: 20000
test_shots: 5000
