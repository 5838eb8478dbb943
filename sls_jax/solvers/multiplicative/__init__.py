"""The paper's multiplicative algorithm, which updates a mass for every point of the space."""
