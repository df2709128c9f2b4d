"""Diffuse paths: one launch finds the scattering points, and they serve every receiver."""
