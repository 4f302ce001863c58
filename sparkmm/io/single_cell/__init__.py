"""Single-cell counts: 10x Genomics' folders and .h5 files, and AnnData's .h5ad files."""
