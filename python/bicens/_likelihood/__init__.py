"""What regressions on durations share."""
