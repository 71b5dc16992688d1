"""What follows any regression on durations: predictions, residual tests, summaries and plots."""
