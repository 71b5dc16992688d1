//! Joe's copula is C = 1 − s^(1/θ), where s = a + b − ab, a = (1 − u)^θ and b = (1 − v)^θ.

use super::{Copula, CopulaJet, Probability};

/// A `Joe` is Joe's copula with θ ≥ 1.
pub struct Joe {
    /// Holds θ.
    theta: CopulaJet,
    /// Holds 1 / θ.
    inverse: CopulaJet,
}

impl Joe {
    /// Builds the copula from θ.
    pub fn new(theta: CopulaJet) -> Self {
        Self { theta, inverse: theta.recip() }
    }

    /// Returns ln(1 − a), where a = (1 − u)^θ.
    fn ln_one_minus_power(&self, u: &Probability) -> CopulaJet {
        (self.theta * u.ln_complement).ln_complement()
    }

    /// Returns ln ln(s / a), from s / a = 1 + (1 − a) b / a.
    fn ln_growth(&self, u: &Probability, v: &Probability) -> CopulaJet {
        (self.theta * (v.ln_complement - u.ln_complement) + self.ln_one_minus_power(u))
            .ln_softplus()
    }
}

impl Copula for Joe {
    /// Returns ln(−ln(C / u)) for u ≤ v: from u − C where C is near u, and otherwise from C.
    fn given_below_smaller(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let root = self.ln_growth(u, v) - self.theta.ln();
        let ln_complement = u.ln_complement + root + root.exp().ln_exprel() - u.ln;
        if ln_complement.value < -0.5 {
            return ln_complement.cloglog_of_complement();
        }
        let ln_s = (self.ln_one_minus_power(u) + self.ln_one_minus_power(v)).ln_complement();
        (u.ln - (ln_s * self.inverse).ln_complement()).ln()
    }

    /// Returns ln(−ln p) for p = ∂C / ∂u = (1 − b) (a / s)^(1 − 1/θ).
    fn given_at(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let ln_b = self.theta * v.ln_complement;
        let one_minus_b = Probability { ln: self.ln_one_minus_power(v), ln_complement: ln_b };
        let leading = one_minus_b.cloglog();
        leading + ((-self.inverse + 1.0) * (self.ln_growth(u, v) - leading).exp()).ln_1p()
    }

    /// Returns the log of the density ((1 − u)(1 − v))^(θ − 1) s^(1/θ − 2) (θ − 1 + s).
    fn ln_density(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let ln_s = self.theta * u.ln_complement + self.ln_growth(u, v).exp();
        let excess = self.theta + -1.0;
        excess * (u.ln_complement + v.ln_complement)
            + (self.inverse + -2.0) * ln_s
            + (excess + ln_s.exp()).ln()
    }
}
