"""Code that the studies use, and that is no study itself."""
