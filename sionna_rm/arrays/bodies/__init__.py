"""The shadows and the echoes of whole bodies, for all pairs of elements."""
