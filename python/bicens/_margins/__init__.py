"""The engine of `icreg` and `copula`: margins g(S(t | x)) = s(t) + xβ, alone or in pairs."""
