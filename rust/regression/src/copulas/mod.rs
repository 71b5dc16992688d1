//! The copula families, in forms that neither cancel near independence nor overflow far from it.
//!
//! Each parameter is 0 at independence. A conditional chance p is given as ln(−ln p), which keeps
//! the digits of both p and 1 − p.

mod bb1;
mod frank;
mod gaussian;
mod joe;

use crate::jet::Jet;

/// In the two margins' indices, and the two parameters.
pub type Local = Jet<4>;

/// An argument u of the copula, as ln u and ln(1 − u).
#[derive(Clone, Copy)]
pub struct Chance {
    pub ln: Local,
    pub ln_rest: Local,
}

impl Chance {
    fn cloglog(&self) -> Local {
        if self.ln_rest.value < -1.0 { self.ln_rest.cloglog_of_rest() } else { (-self.ln).ln() }
    }

    fn exceeds(&self, other: &Self) -> bool {
        self.ln.value - self.ln_rest.value > other.ln.value - other.ln_rest.value
    }
}

/// An exchangeable copula with positive dependence, or none.
pub trait Copula {
    /// `given_below`, where u ≤ v.
    fn given_below_smaller(&self, u: &Chance, v: &Chance) -> Local;

    /// P(V ≤ v | U = u)
    fn given_at(&self, u: &Chance, v: &Chance) -> Local;

    fn ln_density(&self, u: &Chance, v: &Chance) -> Local;

    /// P(V ≤ v | U ≤ u)
    fn given_below(&self, u: &Chance, v: &Chance) -> Local {
        if !u.exceeds(v) {
            return self.given_below_smaller(u, v);
        }
        (u.ln - v.ln + self.given_below_smaller(v, u).exp()).ln()
    }
}

pub trait Visitor {
    type Output;
    fn visit(self, copula: &impl Copula) -> Self::Output;
}

#[derive(Clone, Copy, Debug)]
pub enum Family {
    Independent,
    /// θ and δ − 1. It is Clayton's where δ = 1, and Gumbel's where θ = 0.
    Bb1,
    /// θ
    Frank,
    /// artanh ρ
    Gaussian,
    /// θ − 1
    Joe,
}

impl Family {
    pub(crate) fn is_negative(self, parameters: [f64; 2]) -> bool {
        matches!(self, Self::Frank | Self::Gaussian) && parameters[0] < 0.0
    }

    /// Hands over the copula, reflected if it is negative. The independent one has none.
    pub(crate) fn visit<V: Visitor>(self, parameters: [f64; 2], visitor: V) -> Option<V::Output> {
        let sign = if self.is_negative(parameters) { -1.0 } else { 1.0 };
        let first = Local::variable(parameters[0], 2) * sign;
        Some(match self {
            Self::Independent => return None,
            Self::Bb1 => visitor.visit(&bb1::Bb1::new(first, Local::variable(parameters[1], 3))),
            Self::Frank => visitor.visit(&frank::Frank(first)),
            Self::Gaussian => visitor.visit(&gaussian::Gaussian::new(first)),
            Self::Joe => visitor.visit(&joe::Joe::new(first + 1.0)),
        })
    }
}
