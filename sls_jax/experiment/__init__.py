"""From a design to an experiment: plans of N runs, estimates of t, and the SLS fit."""
