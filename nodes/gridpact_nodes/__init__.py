"""The private half of each mechanism, and the local solvers."""
