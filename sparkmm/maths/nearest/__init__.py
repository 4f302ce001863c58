"""The search for nearest rows, inside one task. Start with `metrics`, and then `dense_search` or `sparse_search`.

A *query* is a row whose neighbours are wanted, and a *candidate* is a row that may be one. A pair's *merit* is its
value under the metric, with the sign turned for a distance, so that more is always better.
"""
