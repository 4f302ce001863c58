"""The mathematics, on NumPy and SciPy alone. Nothing here imports Spark."""
