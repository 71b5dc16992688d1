//! This module has the copula families, in forms that neither cancel near independence nor overflow
//! far from it.
//!
//! Each parameter is 0 at independence. A conditional probability p is given as ln(−ln p), which
//! keeps the digits of both p and 1 − p.

mod bb1;
mod frank;
mod gaussian;
mod joe;

use crate::jet::Jet;

/// A `CopulaJet` is a number with its first and second derivatives in four variables: each margin's
/// index, which is its baseline plus xβ, and then the copula's two parameters.
pub type CopulaJet = Jet<4>;

/// A `Probability` is an argument u of the copula, kept so that both of its tails are precise.
#[derive(Clone, Copy)]
pub struct Probability {
    /// Holds ln u.
    pub ln: CopulaJet,
    /// Holds ln(1 − u).
    pub ln_complement: CopulaJet,
}

impl Probability {
    /// Returns ln(−ln u), from whichever of the two logs is more precise.
    fn cloglog(&self) -> CopulaJet {
        if self.ln_complement.value < -1.0 {
            self.ln_complement.cloglog_of_complement()
        } else {
            (-self.ln).ln()
        }
    }

    /// Returns whether this probability is larger than the other, by comparing their log odds.
    fn exceeds(&self, other: &Self) -> bool {
        self.ln.value - self.ln_complement.value > other.ln.value - other.ln_complement.value
    }
}

/// A `Copula` is the distribution of two exchangeable uniform variables U and V, whose dependence
/// is positive or absent.
pub trait Copula {
    /// Returns [`Self::given_below`] in the case that u ≤ v.
    fn given_below_smaller(&self, u: &Probability, v: &Probability) -> CopulaJet;

    /// Returns ln(−ln p) for p = P(V ≤ v | U = u) = ∂C / ∂u.
    fn given_at(&self, u: &Probability, v: &Probability) -> CopulaJet;

    /// Returns the log of the copula's density, ∂²C / ∂u ∂v.
    fn ln_density(&self, u: &Probability, v: &Probability) -> CopulaJet;

    /// Returns ln(−ln p) for p = P(V ≤ v | U ≤ u) = C(u, v) / u.
    fn given_below(&self, u: &Probability, v: &Probability) -> CopulaJet {
        if !u.exceeds(v) {
            return self.given_below_smaller(u, v);
        }
        (u.ln - v.ln + self.given_below_smaller(v, u).exp()).ln()
    }
}

/// A `Visitor` is a computation that works with any copula, and is compiled for each.
pub trait Visitor {
    /// This is what the computation returns.
    type Output;
    /// Runs the computation with the given copula.
    fn visit(self, copula: &impl Copula) -> Self::Output;
}

/// A `Family` names a kind of copula, and says what its two parameters mean.
#[derive(Clone, Copy, Debug)]
pub enum Family {
    /// The times are independent, and both parameters are ignored.
    Independent,
    /// The parameters are θ and δ − 1. Clayton's copula has δ = 1, and Gumbel's has θ = 0.
    Bb1,
    /// The first parameter is Frank's θ, of either sign.
    Frank,
    /// The first parameter is artanh ρ, where ρ is the correlation of the normal scores.
    Gaussian,
    /// The first parameter is θ − 1.
    Joe,
}

impl Family {
    /// Returns whether these parameters make the dependence negative.
    pub(crate) fn is_negative(self, parameters: [f64; 2]) -> bool {
        matches!(self, Self::Frank | Self::Gaussian) && parameters[0] < 0.0
    }

    /// Runs the visitor on the family's copula, or returns `None` for the independent family.
    ///
    /// Negative dependence gives the positive copula of the same strength. The caller must then
    /// reverse one of the times.
    pub(crate) fn visit<V: Visitor>(self, parameters: [f64; 2], visitor: V) -> Option<V::Output> {
        let sign = if self.is_negative(parameters) { -1.0 } else { 1.0 };
        let first = CopulaJet::variable(parameters[0], 2) * sign;
        Some(match self {
            Self::Independent => return None,
            Self::Bb1 => {
                visitor.visit(&bb1::Bb1::new(first, CopulaJet::variable(parameters[1], 3)))
            }
            Self::Frank => visitor.visit(&frank::Frank(first)),
            Self::Gaussian => visitor.visit(&gaussian::Gaussian::new(first)),
            Self::Joe => visitor.visit(&joe::Joe::new(first + 1.0)),
        })
    }
}
