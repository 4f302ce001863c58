"""A real matrix that needs no download: patches of the two photographs that scikit-learn ships."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.datasets import load_sample_images


def patches(count: int, side: int = 26, seed: int = 0, shift: int = 0) -> Any:
    """``count`` patches of side x side x 3 pixels as float64 rows, with each column's mean removed.

    With the same seed, ``shift`` (up to ``side``) gives the patches that many pixels to the right.
    """
    photographs = np.stack(load_sample_images().images)
    windows = np.lib.stride_tricks.sliding_window_view(photographs, (side, side, 3), axis=(1, 2, 3))[:, :, :, 0]
    rng = np.random.default_rng(seed)
    which, top, left = rng.integers(np.subtract(windows.shape[:3], [0, 0, side]), size=(count, 3)).T
    rows = windows[which, top, left + shift].reshape(count, -1) / 255
    rows -= rows.mean(axis=0)
    return rows
