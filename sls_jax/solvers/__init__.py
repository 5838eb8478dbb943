"""One driver, and the methods that it drives."""
