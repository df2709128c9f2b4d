"""Bodies that diffraction="full" takes as a whole. docs/bodies.md describes them."""
