"""The engine on classic Spark: RDDs, a broadcast filter to fetch rows, and ``treeAggregate`` to sum them."""
