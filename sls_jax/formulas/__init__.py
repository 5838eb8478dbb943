"""Models as text, and the factors that they speak of."""
