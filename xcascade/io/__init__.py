"""Outside formats, one to a file."""
