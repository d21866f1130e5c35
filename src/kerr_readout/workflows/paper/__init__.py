"""The paper's figures, and each of its claims beside our result."""
