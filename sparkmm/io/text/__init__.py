"""Text formats. `lines` decodes and splits every one of them, and `cells` parses the delimited ones."""
