"""The stages as Spark jobs, and the store that they write. Only this package imports pyspark."""
