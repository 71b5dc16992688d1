//! This module computes the probability of what was observed of one time.
//!
//! The model is g(S(t | x)) = z, where S is the survival function and g the link. The *index* z is
//! s(t) + xβ, with an increasing baseline s. A `Jet` is a number with its first and second
//! derivatives.

use crate::jet::{Jet, NEGLIGIBLE};
use crate::normal;

/// A `Link` is the scale z = g(S) on which covariates add.
#[derive(Clone, Copy, Debug)]
pub enum Link {
    /// Hazards are proportional: z = log(−log S).
    Hazards,
    /// Odds are proportional: z = log((1 − S) / S).
    Odds,
    /// The transformed time is normal: z = −Φ⁻¹(S).
    Probit,
}

impl Link {
    /// Returns ln S at the index z.
    pub fn ln_survival<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards => -z.exp(),
            Self::Odds => -z.softplus(),
            Self::Probit => normal::ln_cdf(-z),
        }
    }

    /// Returns ln(1 − S) at the index z.
    pub fn ln_failure<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards if z.value < NEGLIGIBLE => z,
            // exp(−eᶻ) has underflowed long before eᶻ overflows.
            Self::Hazards if z.value > 7.0 => Jet::constant(0.0),
            Self::Hazards => (-z.exp()).ln_complement(),
            Self::Odds | Self::Probit => self.ln_survival(-z),
        }
    }

    /// Returns ln(−dS / dz), the log density of the index.
    pub fn ln_density<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards => z - z.exp(),
            Self::Odds => z - z.softplus() * 2.0,
            Self::Probit => normal::ln_density(z),
        }
    }

    /// Returns ln(S(lower) − S(upper)) for two indices. A limit that is absent is open.
    pub fn ln_between<const N: usize>(
        self,
        lower: Option<Jet<N>>,
        upper: Option<Jet<N>>,
    ) -> Jet<N> {
        match (lower, upper) {
            (None, None) => Jet::constant(0.0),
            (Some(lower), None) => self.ln_survival(lower),
            (None, Some(upper)) => self.ln_failure(upper),
            // Far to the left both survivals round to 1.
            (Some(lower), Some(upper)) if upper.value < -5.0 => {
                self.ln_failure(upper).ln_difference(self.ln_failure(lower))
            }
            (Some(lower), Some(upper)) => {
                self.ln_survival(lower).ln_difference(self.ln_survival(upper))
            }
        }
    }
}

/// A `Kind` says how a time is censored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Nothing is known of the time.
    Unknown,
    /// The time is right-censored: it lies after its one limit.
    After,
    /// The time is left-censored: it lies before its one limit.
    Before,
    /// The time lies between two finite limits.
    Between,
    /// The time was observed exactly.
    Exact,
}

/// A `Time` is what was observed of one time, on the scale of the link.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    /// Says how the time is censored.
    pub kind: Kind,
    /// Holds the index s + xβ at the first finite limit.
    pub level: f64,
    /// Holds what the baseline s gains up to the second limit or, for an exact time, its slope.
    pub rise: f64,
}

impl Time {
    /// Returns the log of the time's probability or density, with derivatives in its level and then
    /// its rise.
    pub fn ln_margin(self, link: Link) -> Jet<2> {
        let level = Jet::variable(self.level, 0);
        let rise = Jet::variable(self.rise, 1);
        match self.kind {
            Kind::Unknown => Jet::constant(0.0),
            Kind::After => link.ln_survival(level),
            Kind::Before => link.ln_failure(level),
            Kind::Between => link.ln_between(Some(level), Some(level + rise)),
            Kind::Exact => link.ln_density(level) + rise.ln(),
        }
    }
}
