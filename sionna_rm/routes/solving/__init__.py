"""From a route and two points to a path and its gain, on the device.

A lane is one entry of a Dr.Jit array. Here each lane holds one path, and a list holds one array
for each of the paths' steps.
"""
