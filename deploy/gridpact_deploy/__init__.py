"""Ways to start a fleet of processes."""
