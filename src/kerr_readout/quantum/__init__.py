"""The measured system: Hamiltonians, trajectories and the conditional state."""
