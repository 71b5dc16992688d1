//! This module gives Python Dabrowska's estimator, and the ranked rows that it starts from.
//!
//! Atom 2k is the k-th distinct time on an axis, and atom 2k + 1 is the gap after it. A row's
//! *position* on an axis is the even atom of its event, or the odd atom just after it was censored.
//! `weights` is a matrix of weightings × rows, and each of its *lines* gives one estimate.

use bicens_core::dabrowska::{self, Pairs};
use bicens_core::{Control, Result, Sample};
use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::convert::{Columns, sample_to_py};
use crate::runner::Runner;
use crate::{Floats, NearTie};

/// `Atoms` hold an atom of each of two axes, in an array of rows × 2.
#[derive(FromPyObject)]
pub struct Atoms<'py>(PyReadonlyArray2<'py, u32>);

impl Atoms<'_> {
    /// Borrows the rows as pairs, after checking the array's shape.
    fn pairs(&self) -> PyResult<&[[u32; 2]]> {
        if self.0.shape()[1] != 2 || !self.0.is_c_contiguous() {
            return Err(PyValueError::new_err("atoms must be contiguous rows of two"));
        }
        Ok(self.0.as_slice()?.as_chunks().0)
    }
}

/// Returns each axis's distinct limits, with any two that may differ only by rounding, and the
/// distinct rows with atoms in place of their times.
#[pyfunction]
pub fn rank_rows<'py>(
    py: Python<'py>,
    columns: Columns<'py>,
    runner: Runner,
) -> PyResult<Bound<'py, PyAny>> {
    let observations = columns.rows(0..columns.len())?;
    let (sample, ranks) = runner.run(py, |_| Sample::new(&observations))?;
    let ranks = ranks.into_iter().map(|ranks| (ranks.near_tie(), ranks.values));
    let ranks: Vec<(_, NearTie)> =
        ranks.map(|(tie, values)| (values.into_pyarray(py), tie)).collect();
    (ranks, sample_to_py(py, sample)?).into_bound_py_any(py)
}

/// Returns the joint survival at the points for each line of `weights`, flat, as lines × points.
#[pyfunction]
pub fn dabrowska_survival<'py>(
    py: Python<'py>,
    positions: Atoms<'py>,
    weights: PyReadonlyArray2<'py, f64>,
    points: Atoms<'py>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let points = points.pairs()?;
    for_each_weighting(py, &positions, &weights, &runner, |pairs, control| {
        Ok(dabrowska::survival(pairs, points, control)?.estimates)
    })
}

/// Returns the joint survival at the points, and a flat array of points × 2 with the variances of
/// the survival and distribution functions. `squares` are the rows' sums of squared weights.
#[pyfunction]
pub fn dabrowska_variance<'py>(
    py: Python<'py>,
    positions: Atoms<'py>,
    weights: PyReadonlyArray1<'py, f64>,
    squares: PyReadonlyArray1<'py, f64>,
    points: Atoms<'py>,
    runner: Runner,
) -> PyResult<(Floats<'py>, Floats<'py>)> {
    let positions = positions.pairs()?;
    let points = points.pairs()?;
    let pairs =
        Pairs { positions, weights: weights.as_slice()?, squares: Some(squares.as_slice()?) };
    let survival = runner.run(py, |control| dabrowska::survival(pairs, points, control))?;
    Ok((survival.estimates.into_pyarray(py), survival.variances.into_flattened().into_pyarray(py)))
}

/// Returns the negative mass, the finite mass, Kendall's tau and Spearman's rho for each line of
/// `weights`, flat, as lines × 4.
#[pyfunction]
pub fn dabrowska_masses<'py>(
    py: Python<'py>,
    positions: Atoms<'py>,
    weights: PyReadonlyArray2<'py, f64>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    for_each_weighting(py, &positions, &weights, &runner, |pairs, control| {
        let masses = dabrowska::masses(pairs, control)?;
        Ok(vec![masses.negative, masses.finite, masses.kendall, masses.spearman])
    })
}

/// Runs `work` on each line of `weights` in parallel, and returns the results end to end.
fn for_each_weighting<'py>(
    py: Python<'py>,
    positions: &Atoms,
    weights: &PyReadonlyArray2<f64>,
    runner: &Runner,
    work: impl Fn(Pairs, &Control) -> Result<Vec<f64>> + Sync,
) -> PyResult<Floats<'py>> {
    if !weights.is_c_contiguous() {
        return Err(PyValueError::new_err("weights must be contiguous rows"));
    }
    let positions = positions.pairs()?;
    let width = weights.shape()[1];
    let weights = weights.as_slice()?;
    let results: Vec<_> = runner.run(py, |control| {
        let weightings = weights.par_chunks(width).with_max_len(1);
        weightings
            .map(|weights| work(Pairs { positions, weights, squares: None }, control))
            .collect()
    })?;
    Ok(results.concat().into_pyarray(py))
}
