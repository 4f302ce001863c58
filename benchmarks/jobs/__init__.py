"""The jobs that people bring, each beside the best tool for one machine, Dask, MLlib, and the floor."""
