"""Estimates of what diffraction="full" leaves out. They decide warnings, never results."""
