"""Combining a censored or truncated sample with a clean one (Devereux and Tripathi 2005)."""
