"""Cox's regression by the partial likelihood, for times that are exact or right-censored."""
