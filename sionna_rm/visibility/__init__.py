"""Whether a route is a path between two points. `paths.trace_visibility` gives the one answer."""
