"""How far a design can be from the optimum, with every rounding error allowed for."""
