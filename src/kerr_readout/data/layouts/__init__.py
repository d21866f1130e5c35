"""What a file's arrays mean: which are the shots, of which qubit, and with which labels and spacing."""
