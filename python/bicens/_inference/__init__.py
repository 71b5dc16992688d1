"""This package has the inference that estimators share: optimisers, covariances and tests."""
