"""Generated data whose right grouping is known."""
