"""Compare a design that came from anywhere with the optimum."""
