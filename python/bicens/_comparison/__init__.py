"""These modules test whether groups share one distribution of the times."""
