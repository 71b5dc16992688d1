"""The descriptions of censored times, their reading into arrays of limits, and their scales."""
