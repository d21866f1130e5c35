"""What every method shares, from the front end to scoring and storage, and the baselines."""
