"""The search method: local search for a design on a constrained cube too large to scan."""
