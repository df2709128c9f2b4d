"""Paths and arrays in, responses out. May touch Dr.Jit and TensorFlow, but never Sionna.

Start at `channel`, the class that users get. `terms` says how it stores its paths, and `fronts`
gives their lengths between any two elements. `kernel` sums them into a response, and `members`
lists them one by one. `backend` explains the Dr.Jit vocabulary that all of these use.
"""
