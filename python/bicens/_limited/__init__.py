"""What gmm and tobit share: samples whose values stop at limits, read piece by piece."""
