"""The subcommands, with their options and help."""
