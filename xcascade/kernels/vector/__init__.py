"""Hand-written vector instructions. README.md in this folder explains how to read them."""
