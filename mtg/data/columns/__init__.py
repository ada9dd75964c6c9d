"""A table's columns as labels, tasks and splits: what every source with a table of labels shares."""
