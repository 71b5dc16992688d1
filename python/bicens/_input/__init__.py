"""From frames and files to validated arrays."""
