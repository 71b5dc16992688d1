"""This package estimates the cumulative incidence of competing causes, under any censoring."""
