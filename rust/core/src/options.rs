//! This module has the choices that steer a fit.

/// A `Method` is an algorithm that maximises the likelihood.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Newton steps are taken on a changing set of support points.
    Newton,
    /// Turnbull's self-consistent (EM) iteration runs on all candidate regions.
    SelfConsistent,
}

/// A `Support` names the regions on which mass is placed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    /// Mass lies on the maximal intersections of the rows.
    Maximal,
    /// Mass lies on the products of each axis's maximal intersections that lie in some row.
    Grid,
}

/// `Options` say how to fit, and when to stop.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// Chooses the algorithm.
    pub method: Method,
    /// Chooses the regions on which mass is placed.
    pub support: Support,
    /// Holds the gap at which to stop. The log-likelihood is within gap × Σ weight of its maximum.
    pub tolerance: f64,
    /// Limits the number of iterations.
    pub max_iterations: u64,
}

impl Default for Options {
    /// Returns the options of Newton's method on the maximal intersections.
    fn default() -> Self {
        Self {
            method: Method::Newton,
            support: Support::Maximal,
            tolerance: 1e-9,
            max_iterations: 1000,
        }
    }
}
