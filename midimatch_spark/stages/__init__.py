"""Rows in and rows out, on any engine. A stage cuts its work into tasks. It reads no store and prints nothing."""
