"""What follows any likelihood: its parameters, errors, ratio tests and findings."""
