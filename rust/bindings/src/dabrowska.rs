//! Dabrowska's estimator, and the ranked rows that it starts from.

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

/// Rows × 2 atoms.
#[derive(FromPyObject)]
pub struct Atoms<'py>(PyReadonlyArray2<'py, u32>);

impl Atoms<'_> {
    fn pairs(&self) -> PyResult<&[[u32; 2]]> {
        if self.0.shape()[1] != 2 || !self.0.is_c_contiguous() {
            return Err(PyValueError::new_err("atoms must be contiguous rows of two"));
        }
        Ok(self.0.as_slice()?.as_chunks().0)
    }
}

/// Each axis's distinct limits, and the distinct rows on their atoms.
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

/// The estimates at the points for each row of `weights`, end to end.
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

/// The estimates at the points, and each one's variances of the survival function and the cdf.
#[pyfunction]
pub fn dabrowska_variance<'py>(
    py: Python<'py>,
    positions: Atoms<'py>,
    weights: PyReadonlyArray1<'py, f64>,
    squares: PyReadonlyArray1<'py, f64>,
    points: Atoms<'py>,
    runner: Runner,
) -> PyResult<(Floats<'py>, Floats<'py>)> {
    let (positions, points) = (positions.pairs()?, points.pairs()?);
    let pairs =
        Pairs { positions, weights: weights.as_slice()?, squares: Some(squares.as_slice()?) };
    let found = runner.run(py, |control| dabrowska::survival(pairs, points, control))?;
    Ok((found.estimates.into_pyarray(py), found.variances.into_flattened().into_pyarray(py)))
}

/// The negative mass, finite mass, tau and rho for each row of `weights`, end to end.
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
    let (positions, width, weights) = (positions.pairs()?, weights.shape()[1], weights.as_slice()?);
    let results: Vec<_> = runner.run(py, |control| {
        let each = weights.par_chunks(width).with_max_len(1);
        each.map(|weights| work(Pairs { positions, weights, squares: None }, control)).collect()
    })?;
    Ok(results.concat().into_pyarray(py))
}
