"""Tasks and their kinds."""
