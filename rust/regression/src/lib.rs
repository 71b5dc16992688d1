//! This crate has the likelihoods for regression on censored times: g(S(t | x)) = s(t) + xβ, for
//! one time alone or for two that a copula joins, and Cox's partial likelihood.
//!
//! | symbol | name | meaning |
//! |---|---|---|
//! | S | survival | the probability of outliving a time |
//! | F = 1 − S | failure | the probability of an event by that time |
//! | g | link | the scale on which covariates add |
//! | s | baseline | an increasing function of time |
//! | x, β | covariates, coefficients | |
//! | z = s + xβ | index | the argument of the link's inverse |
//! | C(u, v) | copula | the joint survival, where u and v are those of the two times |
//!
//! A time enters through two numbers. Its *level* is s + xβ at its first finite limit. Its *rise*
//! is what s gains up to the second limit or, for an exact time, the slope of s. Both are linear
//! in the parameters, so the caller needs only the derivatives in them.

mod copulas;
pub mod cox;
mod jet;
mod margin;
mod normal;
mod pair;
mod steps;

pub use copulas::Family;
pub use jet::Jet;
pub use margin::{Kind, Link, Time};
pub use pair::ln_joint;
pub use steps::{Curvature, Edge, Problem, Row, Solution, maximise};
