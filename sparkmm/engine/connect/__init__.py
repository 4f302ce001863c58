"""The engine on Spark Connect: DataFrames of bytes, and ``mapInArrow`` to run Python on them."""
