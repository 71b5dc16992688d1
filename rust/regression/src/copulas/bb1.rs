//! C = (1 + θw)^(−1/θ), where w^δ = w(u)^δ + w(v)^δ and w(u) = (u^−θ − 1) / θ.

use super::{Chance, Copula, Local};

pub struct Bb1 {
    theta: Local,
    delta: Local,
    ln_delta: Local,
    /// δ − 1
    excess: Local,
}

impl Bb1 {
    pub fn new(theta: Local, excess: Local) -> Self {
        Self { theta, delta: excess + 1.0, ln_delta: excess.ln_1p(), excess }
    }

    fn ln_w(&self, u: &Chance) -> Local {
        u.cloglog() + (-self.theta * u.ln).ln_exprel()
    }

    /// ln ln(w / w(u))
    fn ln_growth(&self, ln_wu: Local, ln_wv: Local) -> Local {
        (self.delta * (ln_wv - ln_wu)).ln_softplus() - self.ln_delta
    }

    /// ln(−ln(C / u)), where u ≤ v. It is ln(1 + θq) / θ for q = (w − w(u)) u^θ.
    fn ln_drop(&self, u: &Chance, ln_wu: Local, ln_growth: Local) -> Local {
        let ln_q = ln_wu + self.theta * u.ln + ln_growth + ln_growth.exp().ln_exprel();
        ln_q + (self.theta * ln_q.exp()).ln_logrel()
    }
}

impl Copula for Bb1 {
    fn given_below_smaller(&self, u: &Chance, v: &Chance) -> Local {
        let ln_wu = self.ln_w(u);
        self.ln_drop(u, ln_wu, self.ln_growth(ln_wu, self.ln_w(v)))
    }

    /// The chance is (C / u)^(1 + θ) (w(u) / w)^(δ − 1).
    fn given_at(&self, u: &Chance, v: &Chance) -> Local {
        let ln_drop = self.given_below(u, v);
        let ratio = (self.ln_growth(self.ln_w(u), self.ln_w(v)) - ln_drop).exp();
        ln_drop + (self.theta + self.excess * ratio).ln_1p()
    }

    /// The density is the two conditional chances times (1 + θ + (δ − 1)(θ + 1 / w)) / C.
    fn ln_density(&self, u: &Chance, v: &Chance) -> Local {
        let (u, v) = if u.exceeds(v) { (v, u) } else { (u, v) };
        let (ln_wu, ln_wv) = (self.ln_w(u), self.ln_w(v));
        let ln_growth = self.ln_growth(ln_wu, ln_wv);
        let (ln_c, ln_w) =
            (u.ln - self.ln_drop(u, ln_wu, ln_growth).exp(), ln_wu + ln_growth.exp());
        (self.theta + 1.0) * (ln_c * 2.0 - u.ln - v.ln) - ln_c
            + self.excess * (ln_wu + ln_wv - ln_w * 2.0)
            + (self.theta + self.excess * (self.theta + (-ln_w).exp())).ln_1p()
    }
}
