"""What a whole body does to the field. docs/bodies.md derives it."""
