"""`sionna-rm selftest`: whether this machine and its backend compute the right channels."""
