"""Plots of a product's terms, its error, the boosting vote and a spectrum. They need matplotlib.

Each draws on ``ax``, or on a new figure, and returns the axes.
"""

from sparkmm.api.plots import error, spectrum, vote, weights

__all__ = ["error", "spectrum", "vote", "weights"]
