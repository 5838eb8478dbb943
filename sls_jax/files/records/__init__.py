"""Results as plain dictionaries, and their CSV forms."""
