//! How to fit.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Newton,
    SelfConsistent,
}

/// The regions on which mass is placed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    /// The maximal intersections of the rows.
    Maximal,
    /// The products of each axis's maximal intersections that lie in some row.
    Grid,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub method: Method,
    pub support: Support,
    /// The gap at which to stop.
    pub tolerance: f64,
    pub max_iterations: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::Newton,
            support: Support::Maximal,
            tolerance: 1e-9,
            max_iterations: 1000,
        }
    }
}
