//! Likelihood-ratio limits.

use bicens_core::{Cuts, Set};
use pyo3::prelude::*;

use crate::convert::{FitArrays, SampleArrays, Spans};
use crate::runner::Runner;

/// The most mass that each set can hold, and whether its fits converged.
#[pyfunction]
pub fn likelihood_limits<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    sets: (Spans<'py>, Vec<bool>, Spans<'py>),
    cuts: (f64, f64),
    runner: Runner,
) -> PyResult<Vec<(f64, bool)>> {
    let (sample, fit) = (sample.sample()?, fit.fit()?);
    let (rectangles, domain) = (sets.0.rectangles()?, sets.2.rectangles()?);
    let set = |(rectangle, outside)| Set { rectangle, outside, domain: domain.items() };
    let sets: Vec<Set> = rectangles.iter().zip(sets.1).map(set).collect();
    let cuts = Cuts { usual: cuts.0, empty: cuts.1 };
    let limits = runner
        .run(py, |control| bicens_core::likelihood_limits(&sample, &fit, &sets, cuts, control))?;
    Ok(limits.into_iter().map(|limit| (limit.mass, limit.converged)).collect())
}
