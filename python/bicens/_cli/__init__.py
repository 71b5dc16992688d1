"""The `bicens` command."""
