"""The search method: local search for a design on a binary cube too large to scan."""
