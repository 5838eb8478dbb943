"""One design for several values of t, or several guesses of theta."""
