"""One file for each method. docs/methods.md and docs/svd-methods.md give their mathematics.

Every product is written ``aᵀb``, for two views whose rows are the terms. Start with `dkm`.
"""
