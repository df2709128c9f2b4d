"""Diffraction. `waves.py` lists the kinds of wave, and each has a file of its own."""
