"""Sionna's own launch, image method and fields: the independent reference.

`stages` calls Sionna's three stages, of which the first gives `candidates`, and `solving` turns
those into paths. `pairs` does this for each pair of elements.
"""
