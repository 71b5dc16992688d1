//! This module differentiates automatically: its numbers carry their exact first and second
//! derivatives. In the formulas, x is `self` and y is `other`.

use std::array::from_fn;
use std::f64::consts::LN_2;
use std::ops::{Add, Mul, Neg, Sub};

/// A term this far below another, in logs, is lost in the other's rounding.
pub const NEGLIGIBLE: f64 = -50.0;

/// A `Jet` is the value of a function of `N` variables, with its gradient and Hessian.
#[derive(Clone, Copy, Debug)]
pub struct Jet<const N: usize> {
    /// Holds the function's value.
    pub value: f64,
    /// Holds the first derivative in each variable.
    pub gradient: [f64; N],
    /// Holds the symmetric matrix of second derivatives.
    pub hessian: [[f64; N]; N],
}

impl<const N: usize> Jet<N> {
    /// Returns a number that depends on no variable.
    pub fn constant(value: f64) -> Self {
        Self { value, gradient: [0.0; N], hessian: [[0.0; N]; N] }
    }

    /// Returns the variable with this index, at the given value.
    pub fn variable(value: f64, index: usize) -> Self {
        Self { gradient: from_fn(|i| f64::from(i == index)), ..Self::constant(value) }
    }

    /// Returns f(x) by the chain rule, given f, f′ and f″ at x.
    pub fn chain(self, [value, slope, curvature]: [f64; 3]) -> Self {
        let Self { gradient: g, hessian: h, .. } = self;
        let hessian = from_fn(|i| from_fn(|j| slope * h[i][j] + curvature * g[i] * g[j]));
        Self { value, gradient: g.map(|partial| slope * partial), hessian }
    }

    /// Returns a function of several numbers by the chain rule, given its value.
    ///
    /// Each of the `partials` pairs an argument with the function's derivative in that argument.
    pub fn from_partials<const K: usize>(value: f64, partials: [(Self, Self); K]) -> Self {
        let mut sum = Self::constant(value);
        for (argument, partial) in partials {
            for i in 0..N {
                sum.gradient[i] += partial.value * argument.gradient[i];
                for j in 0..N {
                    sum.hessian[i][j] += partial.value * argument.hessian[i][j]
                        + argument.gradient[i] * partial.gradient[j];
                }
            }
        }
        sum
    }

    /// Returns the same number with derivatives in `M` new variables, by a linear change of
    /// variables.
    ///
    /// Entry m of `moves` is (i, rate): old variable i has the derivative `rate` in new variable m,
    /// and no other old variable depends on m.
    pub fn restate<const M: usize>(self, moves: [(usize, f64); M]) -> Jet<M> {
        Jet {
            value: self.value,
            gradient: moves.map(|(i, rate)| rate * self.gradient[i]),
            hessian: moves.map(|(i, a)| moves.map(|(j, b)| a * b * self.hessian[i][j])),
        }
    }

    /// Returns 1 / x.
    pub fn recip(self) -> Self {
        let inverse = self.value.recip();
        self.chain([inverse, -inverse * inverse, 2.0 * inverse.powi(3)])
    }

    /// Returns eˣ.
    pub fn exp(self) -> Self {
        self.chain([self.value.exp(); 3])
    }

    /// Returns ln x.
    pub fn ln(self) -> Self {
        // Dividing first keeps the square of a tiny number's reciprocal from overflowing.
        (self * self.value.recip()).chain([self.value.ln(), 1.0, -1.0])
    }

    /// Returns ln(1 + x), precisely even for small x.
    pub fn ln_1p(self) -> Self {
        let inverse = (1.0 + self.value).recip();
        self.chain([self.value.ln_1p(), inverse, -inverse * inverse])
    }

    /// Returns ln(1 + eˣ), without overflow.
    pub fn softplus(self) -> Self {
        if self.value > 0.0 { self + (-self).exp().ln_1p() } else { self.exp().ln_1p() }
    }

    /// Returns ln ln(1 + eˣ), without underflow.
    pub fn ln_softplus(self) -> Self {
        if self.value < NEGLIGIBLE { self } else { self.softplus().ln() }
    }

    /// Returns ln(1 − eˣ) for x < 0: the log of a probability's complement, from its log.
    pub fn ln_complement(self) -> Self {
        if self.value < -LN_2 {
            return (-self.exp()).ln_1p();
        }
        let complement = -self.value.exp_m1();
        self.chain([complement, complement - 1.0, complement - 1.0]).ln()
    }

    /// Returns ln(eˣ + eʸ).
    pub fn ln_sum(self, other: Self) -> Self {
        let (high, low) = if self.value > other.value { (self, other) } else { (other, self) };
        high + (low - high).softplus()
    }

    /// Returns ln(eˣ − eʸ) for y < x.
    pub fn ln_difference(self, other: Self) -> Self {
        if other.value - self.value < NEGLIGIBLE {
            return self;
        }
        self + (other - self).ln_complement()
    }

    /// Returns ln((eˣ − 1) / x), which is smooth at 0.
    pub fn ln_exprel(self) -> Self {
        /// These are the Taylor coefficients, in powers of x², of the function less x / 2.
        const SERIES: [f64; 6] =
            [0.0, 1. / 24., -1. / 2880., 1. / 181_440., -1. / 9_676_800., 1. / 479_001_600.];
        let x = self.value;
        let size = self.value.abs();
        if size < 0.25 {
            let [even, slope, curvature] = polynomial(&SERIES, x * x);
            let curvature = 2.0 * slope + 4.0 * x * x * curvature;
            return self.chain([x / 2.0 + even, 0.5 + 2.0 * x * slope, curvature]);
        }
        let complement = -(-size).exp_m1();
        let slope = complement.recip() - size.recip();
        self.chain([
            x.max(0.0) + (complement / size).ln(),
            if x > 0.0 { slope } else { 1.0 - slope },
            size.powi(-2) - (1.0 - complement) / (complement * complement),
        ])
    }

    /// Returns ln(ln(1 + x) / x), which is smooth at 0.
    pub fn ln_logrel(self) -> Self {
        -self.ln_1p().ln_exprel()
    }

    /// Returns ln(−ln(1 − eˣ)). That is ln(−ln p), where x is the log of the complement of p.
    pub fn cloglog_of_complement(self) -> Self {
        self + (-self.exp()).ln_logrel()
    }

    /// Combines the values and derivatives of two numbers entry by entry. `f` must be linear.
    fn zip(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            value: f(self.value, other.value),
            gradient: from_fn(|i| f(self.gradient[i], other.gradient[i])),
            hessian: from_fn(|i| from_fn(|j| f(self.hessian[i][j], other.hessian[i][j]))),
        }
    }
}

/// Returns a polynomial's value and first two derivatives at x, by Horner's rule. The coefficients
/// begin with the constant.
fn polynomial(coefficients: &[f64], x: f64) -> [f64; 3] {
    let step = |[f, slope, curvature]: [f64; 3], c| {
        [f * x + c, slope * x + f, curvature * x + 2.0 * slope]
    };
    coefficients.iter().rev().fold([0.0; 3], step)
}

impl<const N: usize> Add for Jet<N> {
    type Output = Self;
    /// Returns the sum of two functions.
    fn add(self, other: Self) -> Self {
        self.zip(other, f64::add)
    }
}

impl<const N: usize> Sub for Jet<N> {
    type Output = Self;
    /// Returns the difference of two functions.
    fn sub(self, other: Self) -> Self {
        self.zip(other, f64::sub)
    }
}

impl<const N: usize> Mul for Jet<N> {
    type Output = Self;
    /// Returns the product of two functions, by the product rule.
    fn mul(self, other: Self) -> Self {
        Self::from_partials(self.value * other.value, [(self, other), (other, self)])
    }
}

impl<const N: usize> Neg for Jet<N> {
    type Output = Self;
    /// Returns −x.
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl<const N: usize> Add<f64> for Jet<N> {
    type Output = Self;
    /// Adds a constant, which changes no derivative.
    fn add(self, other: f64) -> Self {
        Self { value: self.value + other, ..self }
    }
}

impl<const N: usize> Mul<f64> for Jet<N> {
    type Output = Self;
    /// Multiplies the value and every derivative by a constant.
    fn mul(self, other: f64) -> Self {
        self.zip(self, |entry, _| entry * other)
    }
}
