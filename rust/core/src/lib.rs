//! This crate computes the nonparametric maximum likelihood estimate of a joint distribution from
//! censored times.
//!
//! Each row of a [`Sample`] says that a vector of times lies in a rectangle. The estimate
//! maximises Σ wᵢ log Pᵢ over all distributions. The symbols of Wong and Yu (2006) are named so:
//!
//! | symbol | name | meaning |
//! |---|---|---|
//! | Iᵢ | row, rectangle | where observation i lies |
//! | Nᵢ / n | share | the row's part of the total weight |
//! | aⱼ, bⱼ | cell | a maximal intersection of one axis |
//! | A*ⱼ | point | a product of cells |
//! | Aⱼ | region, maximal intersection | where mass can sit |
//! | δᵢⱼ | incidence | whether row i holds point j |
//! | sⱼ | mass | the probability that the estimate puts on region j |
//! | Pᵢ = Σⱼ δᵢⱼ sⱼ | probability | the mass inside row i |
//! | Nᵢ / (n Pᵢ) | pull | what row i adds to the gradient at each point inside it |
//! | d(x) = Σᵢ δᵢₓ Nᵢ / (n Pᵢ) | gradient | at most 1 everywhere at the maximum |
//! | max d − 1 | gap | the log-likelihood is within n × gap of its maximum |
//!
//! An *atom* is a distinct limit on one axis, or the open stretch between two of them. A row
//! *holds* a point that lies inside it. To *price* is to search all points for a high gradient.
//!
//! Parallel work runs on the current rayon pool. No result depends on the number of threads or
//! on the order of the rows.

mod cells;
mod control;
pub mod dabrowska;
mod delayed_entry;
mod error;
mod fit;
mod incidence;
mod intersections;
mod interval;
mod maximisers;
mod newton;
mod options;
mod pricing;
mod profile;
mod radix;
mod resampling;
mod sample;
mod self_consistent;
mod solution;
mod table;

pub use control::Control;
pub use error::{Error, Result};
pub use fit::fit;
pub use intersections::maximal_intersections;
pub use interval::{Closed, Interval, Ranks, Span};
pub use maximisers::{Maximisers, gram, maximisers, row_sums};
pub use options::{Method, Options, Support};
pub use profile::{Cuts, Limit, Set, likelihood_limits};
pub use resampling::{Resampling, bootstrap, refit};
pub use sample::{Observations, Sample, Times};
pub use solution::Fit;
pub use table::{Rectangles, Table};
