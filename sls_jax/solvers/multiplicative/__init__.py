"""The paper's iteration, on a mass for every point."""
