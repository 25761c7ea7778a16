"""The public half of each mechanism, and the clearing methods that they share."""
