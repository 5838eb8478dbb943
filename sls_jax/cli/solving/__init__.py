"""What `solve` runs and prints, for a sweep or for a robust design."""
