"""Fused CPU loops (Numba), each tested against its torchsde or torchdiffeq reference."""
