//! Regression on censored times: g(S(t | x)) = s(t) + xβ, alone or joined by a copula.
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
