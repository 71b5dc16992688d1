//! The Gaussian copula is C = P(A ≤ a, B ≤ b), where a = Φ⁻¹(u), b = Φ⁻¹(v), and A and B are
//! standard normal with the correlation ρ = tanh α.

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::LazyLock;

use super::{Copula, CopulaJet, Probability};
use crate::normal::{LN_ROOT_TAU, cdf, ln_cdf, ln_density, lower_quantile};

/// A `Gaussian` is a Gaussian copula with ρ ≥ 0.
pub struct Gaussian {
    /// Holds α = artanh ρ.
    alpha: CopulaJet,
    /// Holds sinh α = ρ / √(1 − ρ²).
    sinh: CopulaJet,
    /// Holds cosh α = 1 / √(1 − ρ²).
    cosh: CopulaJet,
}

impl Gaussian {
    /// Builds the copula from α.
    pub fn new(alpha: CopulaJet) -> Self {
        let sinh = alpha.value.sinh();
        let cosh = alpha.value.cosh();
        Self { alpha, sinh: alpha.chain([sinh, cosh, sinh]), cosh: alpha.chain([cosh, sinh, cosh]) }
    }

    /// Returns (b − ρa) / √(1 − ρ²), which is b standardised given A = a.
    fn residual(&self, a: CopulaJet, b: CopulaJet) -> CopulaJet {
        b * self.cosh - a * self.sinh
    }

    /// Returns ln P(A ≤ a, B > b) if `above`, and otherwise ln C. It requires a ≤ b.
    ///
    /// B − A and B + A are independent. At a distance t from the corner along the first, the
    /// quadrant holds a range of the second that widens at the rate e^−α, at most 1.
    fn ln_quadrant(&self, a: f64, b: f64, above: bool) -> f64 {
        let rate = (-self.alpha.value).exp();
        let across = (b - a) * (self.cosh.value / (2.0 * rate)).sqrt();
        let along = (b + a) * (self.cosh.value * rate / 2.0).sqrt();
        let far = -along.abs();
        let integral = if above {
            integrate_half_line(across, far * rate, |t| cdf(far + rate * t) - cdf(far - rate * t))
        } else {
            let side = |slope| integrate_half_line(slope, -far * rate, |t| cdf(along - rate * t));
            side(across) + side(-across)
        };
        integral.ln() - across * across / 2.0 - LN_ROOT_TAU
    }
}

/// Returns Φ⁻¹(u), computed from the nearer tail.
fn normal_score(u: &Probability) -> CopulaJet {
    if u.ln.value < u.ln_complement.value {
        lower_quantile(u.ln)
    } else {
        -lower_quantile(u.ln_complement)
    }
}

impl Copula for Gaussian {
    /// Returns ln(−ln(C / u)) for u ≤ v. The value comes from quadrature, and the derivatives from
    /// the closed forms of the partial derivatives in a, b and α.
    fn given_below_smaller(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let a = normal_score(u);
        let b = normal_score(v);
        let residual = self.residual(a, b);
        let above = residual.value > -1.0;
        let sign = if above { -1.0 } else { 1.0 };
        let ln_value = self.ln_quadrant(a.value, b.value, above);
        let share = |ln_partial: CopulaJet| (ln_partial + -ln_value).exp();
        let partials = [
            (a, share(ln_density(a) + ln_cdf(residual * sign))),
            (b, share(ln_density(b) + ln_cdf(self.residual(b, a))) * sign),
            (self.alpha, share(ln_density(a) + ln_density(residual) - self.cosh.ln()) * sign),
        ];
        let ln_given = CopulaJet::from_partials(1.0, partials).ln() + ln_value - u.ln;
        if above { ln_given.cloglog_of_complement() } else { (-ln_given).ln() }
    }

    /// Returns ln(−ln p) for p = ∂C / ∂u = Φ((b − ρa) / √(1 − ρ²)).
    fn given_at(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let residual = self.residual(normal_score(u), normal_score(v));
        Probability { ln: ln_cdf(residual), ln_complement: ln_cdf(-residual) }.cloglog()
    }

    /// Returns the log density, which is that of B given A = a less that of B alone.
    fn ln_density(&self, u: &Probability, v: &Probability) -> CopulaJet {
        let b = normal_score(v);
        ln_density(self.residual(normal_score(u), b)) - ln_density(b) + self.cosh.ln()
    }
}

/// Returns ∫ exp(−slope t − t²/2) f(t) dt over t > 0, by Gauss–Legendre quadrature.
///
/// The function f must fall about as fast as exp(−decay t), or faster.
fn integrate_half_line(slope: f64, decay: f64, f: impl Fn(f64) -> f64) -> f64 {
    /// The integral ends where the log of the integrand has fallen by this much.
    const DEPTH: f64 = 36.0;
    let fall = slope + decay;
    let end = 2.0 * DEPTH / (fall + (fall * fall + 2.0 * DEPTH).sqrt());
    let term = |&(node, weight): &(f64, f64)| {
        let t = node * end;
        weight * (-t * (slope + t / 2.0)).exp() * f(t)
    };
    end * LEGENDRE.iter().map(term).sum::<f64>()
}

/// The quadrature has this many nodes.
const ORDER: usize = 28;

/// These are the Gauss–Legendre nodes in [0, 1] and their weights. The nodes are roots of
/// Legendre's polynomial, found by Newton's method.
static LEGENDRE: LazyLock<[(f64, f64); ORDER]> = LazyLock::new(|| {
    let order = ORDER as f64;
    from_fn(|i| {
        let mut x = (PI * (i as f64 + 0.75) / (order + 0.5)).cos();
        let mut slope = 0.0;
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
