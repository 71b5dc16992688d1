//! This crate is the extension module `bicens._core`. It takes and returns arrays, and works with
//! the GIL released.
//!
//! `python/bicens/_core.pyi` gives the shapes of the tuples that cross here.
//!
//! A *row* is the rectangle in which one observation's times lie, and a *region* is a rectangle on
//! which the estimate can put mass. A row *holds* the regions that lie inside it.

mod convert;
mod cox;
mod dabrowska;
mod errors;
mod profile;
mod regression;
mod runner;

use bicens_core::{Fit, Interval, Ranks, Rectangles, Resampling, Sample};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use rayon::prelude::*;

use convert::{
    Columns, FitArrays, SampleArrays, Settings, Spans, fit_to_py, sample_to_py, spans_to_py,
};
use errors::or_exception;
use runner::Runner;

/// A list of `Objects` holds a result or an exception for each of several fits.
type Objects<'py> = PyResult<Vec<Bound<'py, PyAny>>>;
/// `Floats` is a NumPy vector that is returned to Python.
type Floats<'py> = Bound<'py, PyArray1<f64>>;
/// A `NearTie` is a pair of limits that may be one time, rounded in two ways.
type NearTie = Option<(f64, f64)>;
/// A `Side` holds the left limits, right limits and closed ends of regions on one axis.
type Side<'py> = (Floats<'py>, Floats<'py>, Bound<'py, PyArray1<u8>>);

/// Fits the nonparametric maximum likelihood estimate to each group of consecutive rows.
///
/// Group k ends before row `ends[k]`. Its result is a tuple of each axis's distinct limits, the
/// merged sample and the fit. A group that fails gives its exception in place of that tuple.
#[pyfunction]
fn fit<'py>(
    py: Python<'py>,
    columns: Columns<'py>,
    ends: Vec<usize>,
    settings: Settings,
    runner: Runner,
) -> Objects<'py> {
    let starts = std::iter::once(0).chain(ends.iter().copied());
    let groups: Vec<_> =
        starts.zip(&ends).map(|(start, &end)| columns.rows(start..end)).collect::<PyResult<_>>()?;
    let options = settings.options()?;
    let results: Vec<_> = runner.run(py, |control| {
        let fit_group = |observations| {
            control.check()?;
            let (sample, ranks) = Sample::new(observations)?;
            let fit = bicens_core::fit(&sample, &options, control)?;
            let ranks: Vec<_> =
                ranks.into_iter().map(|ranks| (ranks.near_tie(), ranks.values)).collect();
            Ok((ranks, sample, fit))
        };
        Ok(groups
            .par_iter()
            .with_max_len(1)
            .map(|group| errors::guard(|| fit_group(group)))
            .collect())
    })?;
    let to_py = |(ranks, sample, fit): (Vec<(_, Vec<f64>)>, Sample, Fit)| {
        let ranks: Vec<(_, NearTie)> =
            ranks.into_iter().map(|(tie, values)| (values.into_pyarray(py), tie)).collect();
        (ranks, sample_to_py(py, sample)?, fit_to_py(py, fit)?).into_bound_py_any(py)
    };
    results.into_iter().map(|result| or_exception(py, result, to_py)).collect()
}

/// Returns for each bootstrap replicate how often it drew each row and its fit, or its exception.
///
/// `plan` holds the seed, the number of the first replicate, the number after the last, and how
/// many observations each replicate draws.
#[pyfunction]
fn bootstrap<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    plan: (u64, u64, u64, u64),
    settings: Settings,
    runner: Runner,
) -> Objects<'py> {
    let sample = sample.sample()?;
    let fit = fit.fit()?;
    let options = settings.options()?;
    let (seed, first, end, draws) = plan;
    let resampling = Resampling { seed, replicates: first..end, draws };
    let replicates = runner.run(py, |control| {
        Ok(bicens_core::bootstrap(&sample, &fit, &resampling, &options, control))
    })?;
    let to_py = |(counts, fit): (Vec<f64>, _)| {
        or_exception(py, fit, |fit| {
            (counts.into_pyarray(py), fit_to_py(py, fit)?).into_bound_py_any(py)
        })
    };
    replicates.into_iter().map(to_py).collect()
}

/// Fits the sample again under each set of counts, starting from `fit`. `counts` is sets × the
/// sample's rows. Returns a fit, or an exception, for each set.
#[pyfunction]
fn refit<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    counts: PyReadonlyArray2<'py, f64>,
    settings: Settings,
    runner: Runner,
) -> Objects<'py> {
    let sample = sample.sample()?;
    let fit = fit.fit()?;
    let options = settings.options()?;
    let counts = counts.as_slice()?;
    let fits: Vec<_> = runner.run(py, |control| {
        let weightings = counts.par_chunks(sample.counts.len()).with_max_len(1);
        Ok(weightings
            .map(|counts| bicens_core::refit(&sample, &fit, counts, &options, control))
            .collect())
    })?;
    fits.into_iter().map(|fit| or_exception(py, fit, |fit| fit_to_py(py, fit))).collect()
}

/// Returns for each axis the left limits, right limits and closed ends of every maximal
/// intersection, and any near tie. More than `limit` intersections is an error.
#[pyfunction]
fn maximal_intersections<'py>(
    py: Python<'py>,
    columns: Columns<'py>,
    limit: u64,
    runner: Runner,
) -> PyResult<Vec<(Side<'py>, NearTie)>> {
    let observations = columns.rows(0..columns.len())?;
    let sides: Vec<_> = runner.run(py, |control| {
        let (sample, ranks) = Sample::new(&observations)?;
        let parts = bicens_core::maximal_intersections(&sample, limit, control)?;
        Ok(ranks
            .par_iter()
            .enumerate()
            .map(|(axis, ranks)| (side(&parts, axis, ranks), ranks.near_tie()))
            .collect())
    })?;
    let to_py = |((left, right, closed), tie): ((Vec<f64>, Vec<f64>, Vec<u8>), _)| {
        ((left.into_pyarray(py), right.into_pyarray(py), closed.into_pyarray(py)), tie)
    };
    Ok(sides.into_iter().map(to_py).collect())
}

/// Returns the left limits, right limits and codes of closed ends of the regions on one axis.
fn side(parts: &[Rectangles], axis: usize, ranks: &Ranks) -> (Vec<f64>, Vec<f64>, Vec<u8>) {
    let count = parts.iter().map(Rectangles::len).sum();
    let mut side =
        (Vec::with_capacity(count), Vec::with_capacity(count), Vec::with_capacity(count));
    for part in parts {
        let intervals = part.column(axis).map(|span| ranks.interval(span));
        side.extend(intervals.map(|Interval { left, right, closed }| (left, right, closed as u8)));
    }
    side
}

/// Returns the regions on which any maximiser of the likelihood can put mass, and one maximiser
/// that is computed to a very tight tolerance. More than `limit` regions is an error.
#[pyfunction]
fn maximisers<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    limit: u64,
    runner: Runner,
) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
    let sample = sample.sample()?;
    let fit = fit.fit()?;
    let maximisers =
        runner.run(py, |control| bicens_core::maximisers(&sample, &fit, limit, control))?;
    Ok((spans_to_py(py, &maximisers.regions)?, fit_to_py(py, maximisers.refined)?))
}

/// Returns for each row the sum of `values` over the regions that it holds.
#[pyfunction]
fn row_sums<'py>(
    py: Python<'py>,
    rows: Spans<'py>,
    regions: Spans<'py>,
    values: PyReadonlyArray1<'py, f64>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let rows = rows.rectangles()?;
    let regions = regions.rectangles()?;
    let values = values.as_slice()?;
    Ok(runner
        .run(py, |control| bicens_core::row_sums(&rows, &regions, values, control))?
        .into_pyarray(py))
}

/// Returns for each two regions the sum of `values` over the rows that hold both, as a flat square
/// matrix.
#[pyfunction]
fn gram<'py>(
    py: Python<'py>,
    rows: Spans<'py>,
    regions: Spans<'py>,
    values: PyReadonlyArray1<'py, f64>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let rows = rows.rectangles()?;
    let regions = regions.rectangles()?;
    let values = values.as_slice()?;
    Ok(runner
        .run(py, |control| bicens_core::gram(&rows, &regions, values, control))?
        .into_pyarray(py))
}

/// This module has the compiled kernels of bicens. It is private to the package.
#[pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use super::cox::{PartialLikelihood, RiskSets};
    #[pymodule_export]
    use super::dabrowska::{dabrowska_masses, dabrowska_survival, dabrowska_variance, rank_rows};
    #[pymodule_export]
    use super::errors::{Failure, NoMaximiser, TooLarge};
    #[pymodule_export]
    use super::profile::likelihood_limits;
    #[pymodule_export]
    use super::regression::{fit_steps, log_probabilities, solve_steps};
    #[pymodule_export]
    use super::{bootstrap, fit, gram, maximal_intersections, maximisers, refit, row_sums};

    /// This is the version of the package.
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
