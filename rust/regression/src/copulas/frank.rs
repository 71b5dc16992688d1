//! Frank's copula is C = −ln(1 − θ m(u) m(v) / m(1)) / θ, where m(u) = (1 − e^(−θu)) / θ.

use super::{Copula, CopulaJet, Probability};

/// A `Frank` is Frank's copula, and holds its θ ≥ 0.
pub struct Frank(pub CopulaJet);

impl Frank {
    /// Returns ln m(u), given ln u.
    fn ln_m(&self, ln_u: CopulaJet) -> CopulaJet {
        ln_u + (-self.0 * ln_u.exp()).ln_exprel()
    }

    /// Returns ln m(1).
    fn ln_m_of_one(&self) -> CopulaJet {
        (-self.0).ln_exprel()
    }

    /// Returns θ (u − v).
    fn tilt(&self, u: &Probability, v: &Probability) -> CopulaJet {
        self.0 * (u.ln.exp() - v.ln.exp())
    }
}

impl Copula for Frank {
    /// Returns ln(−ln(C / u)) for u ≤ v: from u − C where C is near u, and otherwise from C.
    fn given_below_smaller(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let shared = self.ln_m(u.ln) - self.ln_m_of_one();
        // u − C is ln(1 + θq) / θ.
        let ln_q = shared + self.ln_m(v.ln_complement) + self.tilt(u, v);
        let ln_complement = ln_q + (self.0 * ln_q.exp()).ln_logrel() - u.ln;
        if ln_complement.value < -0.5 {
            return ln_complement.cloglog_of_complement();
        }
        let ln_p = shared + self.ln_m(v.ln);
        (u.ln - ln_p - (-self.0 * ln_p.exp()).ln_logrel()).ln()
    }

    /// Returns ln(−ln p) for p = ∂C / ∂u = 1 / (1 + e^(θ(u − v)) m(1 − v) / m(v)).
    fn given_at(&self, u: &Probability, v: &Probability) -> CopulaJet {
        (self.tilt(u, v) + self.ln_m(v.ln_complement) - self.ln_m(v.ln)).ln_softplus()
    }

    /// Returns the log of the density m(1) t / (m(v) + t m(1 − v))², where t = e^(θ(u − v)).
    fn ln_density(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let tilt = self.tilt(u, v);
        self.ln_m_of_one() + tilt - self.ln_m(v.ln).ln_sum(tilt + self.ln_m(v.ln_complement)) * 2.0
    }
}
