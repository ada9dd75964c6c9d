"""Tables whose rows are the inputs."""
