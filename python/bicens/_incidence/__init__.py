"""Competing risks: the chance that each cause has ended a time, under any censoring."""
