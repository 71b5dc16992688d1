//! This module gives Python the likelihood-ratio limits of the nonparametric estimate.

use bicens_core::{Cuts, Set};
use pyo3::prelude::*;

use crate::convert::{FitArrays, SampleArrays, Spans};
use crate::runner::Runner;

/// Returns the upper likelihood-ratio confidence limit of each set's probability, and whether the
/// search for it converged.
///
/// `sets` holds a rectangle for each set, whether the set is the outside of that rectangle, and the
/// rectangle of all possible times. `cuts` holds two critical values for the fall in
/// log-likelihood: the usual one, and the one for a set to which the estimate gives no mass.
#[pyfunction]
pub fn likelihood_limits<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    sets: (Spans<'py>, Vec<bool>, Spans<'py>),
    cuts: (f64, f64),
    runner: Runner,
) -> PyResult<Vec<(f64, bool)>> {
    let sample = sample.sample()?;
    let fit = fit.fit()?;
    let (rectangles, is_outside, domain) = sets;
    let rectangles = rectangles.rectangles()?;
    let domain = domain.rectangles()?;
    let set = |(rectangle, outside)| Set { rectangle, outside, domain: domain.items() };
    let sets: Vec<Set> = rectangles.iter().zip(is_outside).map(set).collect();
    let cuts = Cuts { usual: cuts.0, empty: cuts.1 };
    let limits = runner
        .run(py, |control| bicens_core::likelihood_limits(&sample, &fit, &sets, cuts, control))?;
    Ok(limits.into_iter().map(|limit| (limit.mass, limit.converged)).collect())
}
