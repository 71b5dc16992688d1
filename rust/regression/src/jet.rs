//! Numbers that carry their exact first and second derivatives in `N` variables.

use std::array::from_fn;
use std::f64::consts::LN_2;
use std::ops::{Add, Mul, Neg, Sub};

/// A term this far below another, in logs, is lost in its rounding.
pub const NEGLIGIBLE: f64 = -50.0;

#[derive(Clone, Copy, Debug)]
pub struct Jet<const N: usize> {
    pub value: f64,
    pub gradient: [f64; N],
    pub hessian: [[f64; N]; N],
}

impl<const N: usize> Jet<N> {
    pub fn constant(value: f64) -> Self {
        Self { value, gradient: [0.0; N], hessian: [[0.0; N]; N] }
    }

    pub fn variable(value: f64, index: usize) -> Self {
        Self { gradient: from_fn(|i| f64::from(i == index)), ..Self::constant(value) }
    }

    /// A function of this number, from its value and two derivatives.
    pub fn chain(self, [value, slope, bend]: [f64; 3]) -> Self {
        let Self { gradient: g, hessian: h, .. } = self;
        let hessian = from_fn(|i| from_fn(|j| slope * h[i][j] + bend * g[i] * g[j]));
        Self { value, gradient: g.map(|it| slope * it), hessian }
    }

    /// A function of several numbers, from its value and each one's partial derivative.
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

    /// In new variables, each of which moves one of the old at the given rate.
    pub fn restate<const M: usize>(self, moves: [(usize, f64); M]) -> Jet<M> {
        Jet {
            value: self.value,
            gradient: moves.map(|(i, rate)| rate * self.gradient[i]),
            hessian: moves.map(|(i, a)| moves.map(|(j, b)| a * b * self.hessian[i][j])),
        }
    }

    pub fn recip(self) -> Self {
        let inverse = self.value.recip();
        self.chain([inverse, -inverse * inverse, 2.0 * inverse.powi(3)])
    }

    pub fn exp(self) -> Self {
        self.chain([self.value.exp(); 3])
    }

    pub fn ln(self) -> Self {
        // Dividing first keeps the square of a tiny number's reciprocal from overflowing.
        (self * self.value.recip()).chain([self.value.ln(), 1.0, -1.0])
    }

    pub fn ln_1p(self) -> Self {
        let inverse = (1.0 + self.value).recip();
        self.chain([self.value.ln_1p(), inverse, -inverse * inverse])
    }

    /// ln(1 + eˣ)
    pub fn softplus(self) -> Self {
        if self.value > 0.0 { self + (-self).exp().ln_1p() } else { self.exp().ln_1p() }
    }

    /// ln ln(1 + eˣ)
    pub fn ln_softplus(self) -> Self {
        if self.value < NEGLIGIBLE { self } else { self.softplus().ln() }
    }

    /// ln(1 − eˣ)
    pub fn ln_complement(self) -> Self {
        if self.value < -LN_2 {
            return (-self.exp()).ln_1p();
        }
        let rest = -self.value.exp_m1();
        self.chain([rest, rest - 1.0, rest - 1.0]).ln()
    }

    /// ln(eˣ + eʸ)
    pub fn ln_sum(self, other: Self) -> Self {
        let (high, low) = if self.value > other.value { (self, other) } else { (other, self) };
        high + (low - high).softplus()
    }

    /// ln(eˣ − eʸ)
    pub fn ln_difference(self, other: Self) -> Self {
        if other.value - self.value < NEGLIGIBLE {
            return self;
        }
        self + (other - self).ln_complement()
    }

    /// ln((eˣ − 1) / x), which is smooth at 0.
    pub fn ln_exprel(self) -> Self {
        const SERIES: [f64; 6] =
            [0.0, 1. / 24., -1. / 2880., 1. / 181_440., -1. / 9_676_800., 1. / 479_001_600.];
        let (x, size) = (self.value, self.value.abs());
        if size < 0.25 {
            let [even, slope, bend] = polynomial(&SERIES, x * x);
            let bend = 2.0 * slope + 4.0 * x * x * bend;
            return self.chain([x / 2.0 + even, 0.5 + 2.0 * x * slope, bend]);
        }
        let rest = -(-size).exp_m1();
        let slope = rest.recip() - size.recip();
        self.chain([
            x.max(0.0) + (rest / size).ln(),
            if x > 0.0 { slope } else { 1.0 - slope },
            size.powi(-2) - (1.0 - rest) / (rest * rest),
        ])
    }

    /// ln(ln(1 + x) / x), which is smooth at 0.
    pub fn ln_logrel(self) -> Self {
        -self.ln_1p().ln_exprel()
    }

    /// ln(−ln(1 − eˣ)): the complementary log-log of a chance, from the log of its complement.
    pub fn cloglog_of_rest(self) -> Self {
        self + (-self.exp()).ln_logrel()
    }

    fn zip(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            value: f(self.value, other.value),
            gradient: from_fn(|i| f(self.gradient[i], other.gradient[i])),
            hessian: from_fn(|i| from_fn(|j| f(self.hessian[i][j], other.hessian[i][j]))),
        }
    }
}

/// The value and two derivatives, by Horner's rule.
fn polynomial(coefficients: &[f64], x: f64) -> [f64; 3] {
    let step = |[f, slope, bend]: [f64; 3], c| [f * x + c, slope * x + f, bend * x + 2.0 * slope];
    coefficients.iter().rev().fold([0.0; 3], step)
}

impl<const N: usize> Add for Jet<N> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.zip(other, f64::add)
    }
}

impl<const N: usize> Sub for Jet<N> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.zip(other, f64::sub)
    }
}

impl<const N: usize> Mul for Jet<N> {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self::from_partials(self.value * other.value, [(self, other), (other, self)])
    }
}

impl<const N: usize> Neg for Jet<N> {
    type Output = Self;
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl<const N: usize> Add<f64> for Jet<N> {
    type Output = Self;
    fn add(self, other: f64) -> Self {
        Self { value: self.value + other, ..self }
    }
}

impl<const N: usize> Mul<f64> for Jet<N> {
    type Output = Self;
    fn mul(self, other: f64) -> Self {
        self.zip(self, |it, _| it * other)
    }
}
