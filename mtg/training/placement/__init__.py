"""How the default method places tasks on models. Start at `placements.py`."""
