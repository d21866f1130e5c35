"""The Kerr network, its solvers and its physical parameters."""
