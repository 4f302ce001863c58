"""The leading right singular vectors of a tall matrix, by each method. docs/svd-methods.md states them."""
