"""The one way from a table to validated arrays, with their design."""
