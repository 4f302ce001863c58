"""Covariance, correlation and cosine similarity: Gram matrices of centred or scaled columns. Start with `statistic`."""
