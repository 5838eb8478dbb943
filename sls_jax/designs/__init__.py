"""Design measures in their several forms, the paper's own, and their reduction."""
