//! C = P(A ≤ a, B ≤ b) for normal scores with the correlation ρ = tanh α.

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::LazyLock;

use super::{Chance, Copula, Local};
use crate::normal::{LN_ROOT_TAU, cdf, ln_cdf, ln_density, lower_quantile};

pub struct Gaussian {
    alpha: Local,
    sinh: Local,
    cosh: Local,
}

impl Gaussian {
    pub fn new(alpha: Local) -> Self {
        let (sinh, cosh) = (alpha.value.sinh(), alpha.value.cosh());
        Self { alpha, sinh: alpha.chain([sinh, cosh, sinh]), cosh: alpha.chain([cosh, sinh, cosh]) }
    }

    /// b in standard units of B's law given A = a.
    fn residual(&self, a: Local, b: Local) -> Local {
        b * self.cosh - a * self.sinh
    }

    /// ln P(A ≤ a, B > b) if `above`, and else ln C, where a ≤ b.
    ///
    /// B − A and B + A are independent. At a distance t from the corner along the first, the
    /// quadrant holds a range of the second that widens at the rate e^−α, at most 1.
    fn ln_quadrant(&self, a: f64, b: f64, above: bool) -> f64 {
        let rate = (-self.alpha.value).exp();
        let across = (b - a) * (self.cosh.value / (2.0 * rate)).sqrt();
        let along = (b + a) * (self.cosh.value * rate / 2.0).sqrt();
        let far = -along.abs();
        let integral = if above {
            half_line(across, far * rate, |t| cdf(far + rate * t) - cdf(far - rate * t))
        } else {
            let side = |slope| half_line(slope, -far * rate, |t| cdf(along - rate * t));
            side(across) + side(-across)
        };
        integral.ln() - across * across / 2.0 - LN_ROOT_TAU
    }
}

fn score(u: &Chance) -> Local {
    if u.ln.value < u.ln_rest.value { lower_quantile(u.ln) } else { -lower_quantile(u.ln_rest) }
}

impl Copula for Gaussian {
    fn given_below_smaller(&self, u: &Chance, v: &Chance) -> Local {
        let (a, b) = (score(u), score(v));
        let residual = self.residual(a, b);
        let above = residual.value > -1.0;
        let sign = if above { -1.0 } else { 1.0 };
        let ln_value = self.ln_quadrant(a.value, b.value, above);
        let share = |ln_partial: Local| (ln_partial + -ln_value).exp();
        let partials = [
            (a, share(ln_density(a) + ln_cdf(residual * sign))),
            (b, share(ln_density(b) + ln_cdf(self.residual(b, a))) * sign),
            (self.alpha, share(ln_density(a) + ln_density(residual) - self.cosh.ln()) * sign),
        ];
        let ln_given = Local::from_partials(1.0, partials).ln() + ln_value - u.ln;
        if above { ln_given.cloglog_of_rest() } else { (-ln_given).ln() }
    }

    fn given_at(&self, u: &Chance, v: &Chance) -> Local {
        let residual = self.residual(score(u), score(v));
        Chance { ln: ln_cdf(residual), ln_rest: ln_cdf(-residual) }.cloglog()
    }

    fn ln_density(&self, u: &Chance, v: &Chance) -> Local {
        let b = score(v);
        ln_density(self.residual(score(u), b)) - ln_density(b) + self.cosh.ln()
    }
}

/// ∫ exp(−slope t − t²/2) f(t) over t > 0, where f falls about as fast as exp(−decay t) or faster.
fn half_line(slope: f64, decay: f64, f: impl Fn(f64) -> f64) -> f64 {
    const DEPTH: f64 = 36.0;
    let fall = slope + decay;
    let end = 2.0 * DEPTH / (fall + (fall * fall + 2.0 * DEPTH).sqrt());
    let term = |&(node, weight): &(f64, f64)| {
        let t = node * end;
        weight * (-t * (slope + t / 2.0)).exp() * f(t)
    };
    end * LEGENDRE.iter().map(term).sum::<f64>()
}

const ORDER: usize = 28;

/// Gauss and Legendre's places in [0, 1] and their weights, by Newton's method on the polynomial.
static LEGENDRE: LazyLock<[(f64, f64); ORDER]> = LazyLock::new(|| {
    let order = ORDER as f64;
    from_fn(|i| {
        let (mut x, mut slope) = ((PI * (i as f64 + 0.75) / (order + 0.5)).cos(), 0.0);
        for _ in 0..6 {
            let (value, before) = (1..=ORDER)
                .map(|k| k as f64)
                .fold((1.0, 0.0), |(p, q), k| (((2.0 * k - 1.0) * x * p - (k - 1.0) * q) / k, p));
            slope = order * (x * value - before) / (x * x - 1.0);
            x -= value / slope;
        }
        ((1.0 + x) / 2.0, ((1.0 - x * x) * slope * slope).recip())
    })
});
