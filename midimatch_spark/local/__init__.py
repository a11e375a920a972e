"""The first `match` of a small collection, in processes of this machine. Spark would take as long again to start.

It runs the same `tasks` as Spark does and leaves the same store, which Spark goes on with.
"""
