"""Spark's daemon of Python workers, with the libraries imported once, before it forks them."""

import gc
import runpy

if __name__ == "__main__":
    import pyspark.sql.pandas.serializers  # noqa: F401

    import midimatch_spark.spark.stages.hashing
    import midimatch_spark.spark.stages.rerank
    import midimatch_spark.spark.stages.search  # noqa: F401
    from midimatch_spark.jit import load_compiler

    load_compiler()
    gc.freeze()  # a worker collects its garbage after every task, and need not look through the libraries
    runpy.run_module("pyspark.daemon", run_name="__main__")
