"""The static page for looking at, hearing and rating matches."""
