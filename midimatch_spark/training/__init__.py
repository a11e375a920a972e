"""Making examples, and training the networks on them."""
