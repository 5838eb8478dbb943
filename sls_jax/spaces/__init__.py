"""Design spaces. Each turns masses into moments, and evaluates a quadratic over its points."""
