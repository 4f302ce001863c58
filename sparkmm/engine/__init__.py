"""The only code that touches Spark. pyspark is imported on first use, so that findspark can run first."""
