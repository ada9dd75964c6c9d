"""A user's own DataModule or loaders, whose batches only the user's own module can read."""
