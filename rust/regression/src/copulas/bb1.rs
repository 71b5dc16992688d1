//! The BB1 copula is C = (1 + θw)^(−1/θ), where w^δ = w(u)^δ + w(v)^δ and w(u) = (u^−θ − 1) / θ.

use super::{Copula, CopulaJet, Probability};

/// A `Bb1` is a BB1 copula with θ ≥ 0 and δ ≥ 1.
pub struct Bb1 {
    /// Holds θ.
    theta: CopulaJet,
    /// Holds δ.
    delta: CopulaJet,
    /// Holds ln δ.
    ln_delta: CopulaJet,
    /// Holds δ − 1, which keeps its digits near independence.
    excess: CopulaJet,
}

impl Bb1 {
    /// Builds the copula from θ and δ − 1.
    pub fn new(theta: CopulaJet, excess: CopulaJet) -> Self {
        Self { theta, delta: excess + 1.0, ln_delta: excess.ln_1p(), excess }
    }

    /// Returns ln w(u), which tends to ln(−ln u) as θ goes to 0.
    fn ln_w(&self, u: &Probability) -> CopulaJet {
        u.cloglog() + (-self.theta * u.ln).ln_exprel()
    }

    /// Returns ln ln(w / w(u)), given ln w(u) and ln w(v).
    fn ln_growth(&self, ln_wu: CopulaJet, ln_wv: CopulaJet) -> CopulaJet {
        (self.delta * (ln_wv - ln_wu)).ln_softplus() - self.ln_delta
    }

    /// Returns ln(−ln(C / u)) for u ≤ v, from −ln(C / u) = ln(1 + θq) / θ with q = (w − w(u)) u^θ.
    fn ln_drop(&self, u: &Probability, ln_wu: CopulaJet, ln_growth: CopulaJet) -> CopulaJet {
        let ln_q = ln_wu + self.theta * u.ln + ln_growth + ln_growth.exp().ln_exprel();
        ln_q + (self.theta * ln_q.exp()).ln_logrel()
    }
}

impl Copula for Bb1 {
    /// Returns ln(−ln(C / u)) for u ≤ v.
    fn given_below_smaller(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let ln_wu = self.ln_w(u);
        self.ln_drop(u, ln_wu, self.ln_growth(ln_wu, self.ln_w(v)))
    }

    /// Returns ln(−ln p) for p = ∂C / ∂u = (C / u)^(1 + θ) (w(u) / w)^(δ − 1).
    fn given_at(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let ln_drop = self.given_below(u, v);
        let ratio = (self.ln_growth(self.ln_w(u), self.ln_w(v)) - ln_drop).exp();
        ln_drop + (self.theta + self.excess * ratio).ln_1p()
    }

    /// Returns the log density. The density is the product of ∂C / ∂u, ∂C / ∂v and (1 + θ + (δ −
    /// 1)(θ + 1 / w)) / C.
    fn ln_density(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let (u, v) = if u.exceeds(v) { (v, u) } else { (u, v) };
        let ln_wu = self.ln_w(u);
        let ln_wv = self.ln_w(v);
        let ln_growth = self.ln_growth(ln_wu, ln_wv);
        let ln_c = u.ln - self.ln_drop(u, ln_wu, ln_growth).exp();
        let ln_w = ln_wu + ln_growth.exp();
        (self.theta + 1.0) * (ln_c * 2.0 - u.ln - v.ln) - ln_c
            + self.excess * (ln_wu + ln_wv - ln_w * 2.0)
            + (self.theta + self.excess * (self.theta + (-ln_w).exp())).ln_1p()
    }
}
