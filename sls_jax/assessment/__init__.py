"""Judge a design that came from anywhere."""
