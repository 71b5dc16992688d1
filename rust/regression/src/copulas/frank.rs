//! C = −ln(1 − θ m(u) m(v) / m(1)) / θ, where m(u) = (1 − e^(−θu)) / θ.

use super::{Chance, Copula, Local};

pub struct Frank(pub Local);

impl Frank {
    fn ln_m(&self, ln_u: Local) -> Local {
        ln_u + (-self.0 * ln_u.exp()).ln_exprel()
    }

    fn ln_m_of_one(&self) -> Local {
        (-self.0).ln_exprel()
    }

    fn tilt(&self, u: &Chance, v: &Chance) -> Local {
        self.0 * (u.ln.exp() - v.ln.exp())
    }
}

impl Copula for Frank {
    fn given_below_smaller(&self, u: &Chance, v: &Chance) -> Local {
        let shared = self.ln_m(u.ln) - self.ln_m_of_one();
        // u − C is ln(1 + θq) / θ.
        let ln_q = shared + self.ln_m(v.ln_rest) + self.tilt(u, v);
        let ln_rest = ln_q + (self.0 * ln_q.exp()).ln_logrel() - u.ln;
        if ln_rest.value < -0.5 {
            return ln_rest.cloglog_of_rest();
        }
        let ln_p = shared + self.ln_m(v.ln);
        (u.ln - ln_p - (-self.0 * ln_p.exp()).ln_logrel()).ln()
    }

    fn given_at(&self, u: &Chance, v: &Chance) -> Local {
        (self.tilt(u, v) + self.ln_m(v.ln_rest) - self.ln_m(v.ln)).ln_softplus()
    }

    fn ln_density(&self, u: &Chance, v: &Chance) -> Local {
        let tilt = self.tilt(u, v);
        self.ln_m_of_one() + tilt - self.ln_m(v.ln).ln_sum(tilt + self.ln_m(v.ln_rest)) * 2.0
    }
}
