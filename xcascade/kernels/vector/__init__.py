"""Hand-written vector instructions, for loops that Numba would run box by box."""
