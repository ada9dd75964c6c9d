"""From a config to a run folder: processes, checkpoints and searches."""
