"""The hasher's weights, and the object that ties a weights file to its networks, its search and its judge."""
