"""What a run computes: its splits, every method's fit and score, tomography and parity. Nothing here is shown."""
