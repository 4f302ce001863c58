"""Matrices from and to files and other libraries' objects: one module per format, and the store."""
