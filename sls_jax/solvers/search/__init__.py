"""Local search over a constrained cube that is too large to scan."""
