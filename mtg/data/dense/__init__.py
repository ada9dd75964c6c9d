"""Images with a map for each task."""
