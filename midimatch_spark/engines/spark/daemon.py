"""Spark's daemon of Python workers, with the libraries imported once, before it forks them."""

import runpy

if __name__ == "__main__":
    import pyspark.sql.pandas.serializers  # noqa: F401

    import midimatch_spark.engines.spark.engine  # noqa: F401
    from midimatch_spark.engines.pool import load_libraries

    load_libraries()
    runpy.run_module("pyspark.daemon", run_name="__main__")
