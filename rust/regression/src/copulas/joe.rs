//! C = 1 − s^(1/θ), where s = a + b − ab, a = (1 − u)^θ and b = (1 − v)^θ.

use super::{Chance, Copula, Local};

pub struct Joe {
    theta: Local,
    inverse: Local,
}

impl Joe {
    pub fn new(theta: Local) -> Self {
        Self { theta, inverse: theta.recip() }
    }

    /// ln(1 − a)
    fn ln_unpowered(&self, u: &Chance) -> Local {
        (self.theta * u.ln_rest).ln_complement()
    }

    /// ln ln(s / a)
    fn ln_growth(&self, u: &Chance, v: &Chance) -> Local {
        (self.theta * (v.ln_rest - u.ln_rest) + self.ln_unpowered(u)).ln_softplus()
    }
}

impl Copula for Joe {
    fn given_below_smaller(&self, u: &Chance, v: &Chance) -> Local {
        let root = self.ln_growth(u, v) - self.theta.ln();
        let ln_rest = u.ln_rest + root + root.exp().ln_exprel() - u.ln;
        if ln_rest.value < -0.5 {
            return ln_rest.cloglog_of_rest();
        }
        let ln_s = (self.ln_unpowered(u) + self.ln_unpowered(v)).ln_complement();
        (u.ln - (ln_s * self.inverse).ln_complement()).ln()
    }

    /// The chance is (1 − b) (a / s)^(1 − 1/θ).
    fn given_at(&self, u: &Chance, v: &Chance) -> Local {
        let own = Chance { ln: self.ln_unpowered(v), ln_rest: self.theta * v.ln_rest }.cloglog();
        own + ((-self.inverse + 1.0) * (self.ln_growth(u, v) - own).exp()).ln_1p()
    }

    fn ln_density(&self, u: &Chance, v: &Chance) -> Local {
        let ln_s = self.theta * u.ln_rest + self.ln_growth(u, v).exp();
        let excess = self.theta + -1.0;
        excess * (u.ln_rest + v.ln_rest) + (self.inverse + -2.0) * ln_s + (excess + ln_s.exp()).ln()
    }
}
