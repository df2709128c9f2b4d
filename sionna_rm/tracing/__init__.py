"""Everything that touches a Sionna scene. Sionna itself is imported on first need."""
