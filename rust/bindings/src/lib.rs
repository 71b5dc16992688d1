//! The extension module `bicens._core`: arrays in, arrays out, with the GIL released.
//!
//! `python/bicens/_core.pyi` gives the shapes of the tuples that cross here.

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

type Objects<'py> = PyResult<Vec<Bound<'py, PyAny>>>;
type Floats<'py> = Bound<'py, PyArray1<f64>>;
type NearTie = Option<(f64, f64)>;
type Side<'py> = (Floats<'py>, Floats<'py>, Bound<'py, PyArray1<u8>>);

/// Fits each group of consecutive rows. A group that fails gives its exception in place.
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

/// The counts and fit of each replicate from `first` on, or its exception.
#[pyfunction]
fn bootstrap<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    plan: (u64, u64, u64, u64),
    settings: Settings,
    runner: Runner,
) -> Objects<'py> {
    let (sample, fit, options) = (sample.sample()?, fit.fit()?, settings.options()?);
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

/// The fit, or its exception, for each row of `counts`.
#[pyfunction]
fn refit<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    counts: PyReadonlyArray2<'py, f64>,
    settings: Settings,
    runner: Runner,
) -> Objects<'py> {
    let (sample, fit, options) = (sample.sample()?, fit.fit()?, settings.options()?);
    let counts = counts.as_slice()?;
    let fits: Vec<_> = runner.run(py, |control| {
        let each = counts.par_chunks(sample.counts.len()).with_max_len(1);
        Ok(each
            .map(|counts| bicens_core::refit(&sample, &fit, counts, &options, control))
            .collect())
    })?;
    fits.into_iter().map(|fit| or_exception(py, fit, |fit| fit_to_py(py, fit))).collect()
}

/// The left limits, right limits and closed ends of every maximal intersection, for each axis.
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

/// The regions on which any maximiser can put mass, and the fit refined.
#[pyfunction]
fn maximisers<'py>(
    py: Python<'py>,
    sample: SampleArrays<'py>,
    fit: FitArrays<'py>,
    limit: u64,
    runner: Runner,
) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
    let (sample, fit) = (sample.sample()?, fit.fit()?);
    let found = runner.run(py, |control| bicens_core::maximisers(&sample, &fit, limit, control))?;
    Ok((spans_to_py(py, &found.regions)?, fit_to_py(py, found.refined)?))
}

#[pyfunction]
fn row_sums<'py>(
    py: Python<'py>,
    rows: Spans<'py>,
    regions: Spans<'py>,
    values: PyReadonlyArray1<'py, f64>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let (rows, regions, values) = (rows.rectangles()?, regions.rectangles()?, values.as_slice()?);
    Ok(runner
        .run(py, |control| bicens_core::row_sums(&rows, &regions, values, control))?
        .into_pyarray(py))
}

#[pyfunction]
fn gram<'py>(
    py: Python<'py>,
    rows: Spans<'py>,
    regions: Spans<'py>,
    values: PyReadonlyArray1<'py, f64>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let (rows, regions, values) = (rows.rectangles()?, regions.rectangles()?, values.as_slice()?);
    Ok(runner
        .run(py, |control| bicens_core::gram(&rows, &regions, values, control))?
        .into_pyarray(py))
}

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
    use super::regression::{fit_steps, log_chances, log_probabilities, solve_steps};
    #[pymodule_export]
    use super::{bootstrap, fit, gram, maximal_intersections, maximisers, refit, row_sums};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
