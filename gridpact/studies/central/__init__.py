"""Each problem as a planner with all the data would state it. These share no solving code with the fleet."""
