"""Sample a model along its intervals, and integrate over them."""
