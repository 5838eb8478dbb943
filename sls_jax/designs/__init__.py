"""Design measures in their several forms, those of the paper, and reduction to a small support."""
