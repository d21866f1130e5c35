"""The framework's centre: the Kerr network, its solvers, its head, and the Lightning module that fits it."""
