"""Inputs that are a file each, in a folder or a zip file, with a table or their folders as labels."""
