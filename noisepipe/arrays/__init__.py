"""The calls that take an array and touch no file."""
