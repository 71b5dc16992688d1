//! The chance of what was seen of one time.

use crate::jet::{Jet, NEGLIGIBLE};
use crate::normal;

/// The scale on which covariates add: log(−log S), log((1 − S) / S) or −Φ⁻¹(S).
#[derive(Clone, Copy, Debug)]
pub enum Link {
    Hazards,
    Odds,
    Probit,
}

impl Link {
    pub fn ln_survival<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards => -z.exp(),
            Self::Odds => -z.softplus(),
            Self::Probit => normal::ln_cdf(-z),
        }
    }

    pub fn ln_failure<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards if z.value < NEGLIGIBLE => z,
            // exp(−eᶻ) has underflowed long before eᶻ overflows.
            Self::Hazards if z.value > 7.0 => Jet::constant(0.0),
            Self::Hazards => (-z.exp()).ln_complement(),
            Self::Odds | Self::Probit => self.ln_survival(-z),
        }
    }

    pub fn ln_density<const N: usize>(self, z: Jet<N>) -> Jet<N> {
        match self {
            Self::Hazards => z - z.exp(),
            Self::Odds => z - z.softplus() * 2.0,
            Self::Probit => normal::ln_density(z),
        }
    }

    /// ln(S(lower) − S(upper)), where a limit that is absent is open.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Unknown,
    After,
    Before,
    Between,
    Exact,
}

#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub kind: Kind,
    pub level: f64,
    pub rise: f64,
}

impl Time {
    /// The log of its chance or density, with derivatives in its level and its rise.
    pub fn ln_margin(self, link: Link) -> Jet<2> {
        let (level, rise) = (Jet::variable(self.level, 0), Jet::variable(self.rise, 1));
        match self.kind {
            Kind::Unknown => Jet::constant(0.0),
            Kind::After => link.ln_survival(level),
            Kind::Before => link.ln_failure(level),
            Kind::Between => link.ln_between(Some(level), Some(level + rise)),
            Kind::Exact => link.ln_density(level) + rise.ln(),
        }
    }
}
