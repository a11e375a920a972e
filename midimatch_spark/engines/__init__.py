"""Where tasks run: in processes of this machine, or on Spark. No other package knows which."""
