"""Newton's method, the sandwich, restrictions and tests."""
