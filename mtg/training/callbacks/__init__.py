"""The callbacks that act around the training steps. Each file has one concern."""
