"""The measured system: Hamiltonians, trajectories through torchsde, the conditional state, and synthetic devices."""
