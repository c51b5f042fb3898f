"""The mathematics of sketches: NumPy, and no database."""
