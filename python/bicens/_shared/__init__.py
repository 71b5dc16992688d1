"""What the estimators share: results, tests, covariance, tables and plots."""
