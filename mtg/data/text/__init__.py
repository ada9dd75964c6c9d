"""Texts in a table's column."""
