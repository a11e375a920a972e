"""Note labels from aligned scores, and note prediction."""
