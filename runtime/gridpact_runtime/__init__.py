"""Bus, identity, rounds, masked sums and journal. Nothing here knows about energy."""
