"""Sionna's own launch, image method and fields: the independent reference, and diffuse paths.

`search` launches rays and gives `candidates`, and `solving` turns those into paths. Both reach
Sionna through `stages`. `pairs` does this for each pair of elements, and `diffuse` for each link.
"""
