"""What makes a design good: concave, increasing functions of H, one to a file."""
