"""The solvers that find optimal designs, the driver that steps them, and the results they give."""
