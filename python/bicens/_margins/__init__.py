"""This package holds the model of `icreg` and `copula`: g(S(t | x)) = s(t) + xβ for each margin."""
