"""Distributed energy coordination: each party keeps its data, and the fleet reaches the central optimum."""
