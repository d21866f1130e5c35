"""The head, its fit, and the fitted pipeline from samples to labels."""
