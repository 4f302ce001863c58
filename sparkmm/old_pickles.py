"""A pickle names the module that its class or function was in. These modules held public names in release 0.1.0."""

from __future__ import annotations

import sys
import types
from collections.abc import Mapping

_FORMER_HOMES = {
    "sparkmm.decomposition": ("norm", "pca", "svd"),
    "sparkmm.engine.session": ("session",),
    "sparkmm.factorisations": ("PCA", "SVD"),
    "sparkmm.inputs": ("matrix", "prepare", "read"),
    "sparkmm.matrices": ("Matrix",),
    "sparkmm.planning": ("Plan",),
    "sparkmm.product": ("gram", "multiply", "plan"),
    "sparkmm.results": ("Check", "Product"),
    "sparkmm.selection": ("Sample", "select"),
    "sparkmm.sketches": ("Sketch", "sketch"),
    "sparkmm.statistics": ("correlation", "cosine_similarity", "covariance"),
}


def keep_loading(public: Mapping[str, object]) -> None:
    """Let ``pickle`` find each public name in its former module too."""
    for home, names in _FORMER_HOMES.items():
        sys.modules[home] = module = types.ModuleType(home)
        vars(module).update({name: public[name] for name in names})
