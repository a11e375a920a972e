"""Finding the recording that an excerpt comes from."""
