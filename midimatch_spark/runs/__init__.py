"""Each command's work on a store: what is done already, what is new, and the checkpoints in between."""
