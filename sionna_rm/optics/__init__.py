"""Path geometry and the reflection model, in NumPy and SciPy alone."""
