"""Matrices as blocks of rows on any engine, and the passes that every method is built from."""
