"""The nonparametric maximum likelihood estimate of a joint distribution."""
