"""Many runs at once: the figures and claims of the paper, and the results beyond it."""
