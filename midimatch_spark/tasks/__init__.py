"""What a task does with its rows, whether Spark runs it or a process of `local`."""
