"""Networks that are tuned by gradient, and the heads and filters that a twin teaches."""
