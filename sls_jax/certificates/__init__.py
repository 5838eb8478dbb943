"""Certificates: bounds on how far a design is from the optimum, which allow for rounding."""
