//! This module converts between tuples of NumPy arrays and the core's types.
//!
//! Times cross as *atoms*: atom 2k is the k-th distinct limit on an axis, and atom 2k + 1 is the
//! gap after it. A *span* is a half-open range of atoms, and a rectangle has one on each axis.

use std::ops::Range;

use bicens_core::{
    Closed, Fit, Method, Observations, Options, Rectangles, Sample, Span, Support, Times,
};
use numpy::{
    IntoPyArray, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray3, PyUntypedArrayMethods,
};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

/// `Floats` is a NumPy vector that is borrowed from Python.
type Floats<'py> = PyReadonlyArray1<'py, f64>;

/// `Columns` hold each time's left limits, right limits and convention; then entry, counts and
/// weights.
#[derive(FromPyObject)]
pub struct Columns<'py>(
    Vec<(Floats<'py>, Floats<'py>, String)>,
    Option<Floats<'py>>,
    Option<Floats<'py>>,
    Option<Floats<'py>>,
);

impl Columns<'_> {
    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.0.first().map_or(0, |(left, _, _)| left.len())
    }

    /// Borrows a range of the rows as the core's observations.
    pub fn rows(&self, rows: Range<usize>) -> PyResult<Observations<'_>> {
        /// Borrows a range of one column, or fails if the column is too short.
        fn part<'a>(column: &'a Floats, rows: &Range<usize>) -> PyResult<&'a [f64]> {
            column
                .as_slice()?
                .get(rows.clone())
                .ok_or_else(|| PyValueError::new_err("a column is too short"))
        }
        let times = self.0.iter().map(|(left, right, closed)| {
            let choices =
                [("right", Closed::Right), ("left", Closed::Left), ("both", Closed::Both)];
            Ok(Times {
                left: part(left, &rows)?,
                right: part(right, &rows)?,
                closed: choose(closed, &choices)?,
            })
        });
        let [entry, counts, weights] = [&self.1, &self.2, &self.3]
            .map(|column| column.as_ref().map(|column| part(column, &rows)).transpose());
        Ok(Observations {
            times: times.collect::<PyResult<_>>()?,
            entry: entry?,
            counts: counts?,
            weights: weights?,
        })
    }
}

/// `Settings` hold the method, the support, the tolerance and the most iterations.
#[derive(FromPyObject)]
pub struct Settings(String, String, f64, u64);

impl Settings {
    /// Returns the core's options, or an error if a name is unknown.
    pub fn options(&self) -> PyResult<Options> {
        let methods = [("newton", Method::Newton), ("self-consistent", Method::SelfConsistent)];
        Ok(Options {
            method: choose(&self.0, &methods)?,
            support: choose(&self.1, &[("maximal", Support::Maximal), ("grid", Support::Grid)])?,
            tolerance: self.2,
            max_iterations: self.3,
        })
    }
}

/// Returns the value that `choices` pairs with the name, or an error if there is none.
fn choose<T: Copy>(name: &str, choices: &[(&str, T)]) -> PyResult<T> {
    let chosen = choices.iter().find(|(other, _)| *other == name);
    chosen
        .map(|&(_, value)| value)
        .ok_or_else(|| PyValueError::new_err(format!("unknown choice {name:?}")))
}

/// `Spans` hold rectangles of atoms, in an array of rectangles × axes × (start, end).
#[derive(FromPyObject)]
pub struct Spans<'py>(PyReadonlyArray3<'py, u32>);

impl Spans<'_> {
    /// Copies the array into the core's rectangles, after checking its shape.
    pub fn rectangles(&self) -> PyResult<Rectangles> {
        let &[_, axes @ 1..=usize::MAX, 2] = self.0.shape() else {
            return Err(PyValueError::new_err("spans must have the shape (rows, axes, 2)"));
        };
        let spans = self.0.as_slice()?.chunks_exact(2).map(|ends| Span::new(ends[0], ends[1]));
        Ok(Rectangles::from_items(axes, spans.collect()))
    }
}

/// Returns the rectangles as an array of rectangles × axes × (start, end).
pub fn spans_to_py<'py>(py: Python<'py>, rectangles: &Rectangles) -> PyResult<Bound<'py, PyAny>> {
    let ends: Vec<u32> =
        rectangles.items().iter().flat_map(|span| [span.start, span.end]).collect();
    Ok(ends.into_pyarray(py).reshape([rectangles.len(), rectangles.axes(), 2])?.into_any())
}

/// `SampleArrays` hold a sample's rows, entry atoms, counts and sampling weights.
#[derive(FromPyObject)]
pub struct SampleArrays<'py>(
    Spans<'py>,
    Option<PyReadonlyArray1<'py, u32>>,
    Floats<'py>,
    Floats<'py>,
);

impl SampleArrays<'_> {
    /// Copies the arrays into the core's sample.
    pub fn sample(&self) -> PyResult<Sample> {
        Ok(Sample {
            rows: self.0.rectangles()?,
            entry: self.1.as_ref().map(|entry| entry.as_array().to_vec()),
            counts: self.2.as_array().to_vec(),
            weights: self.3.as_array().to_vec(),
        })
    }
}

/// Returns the sample as the tuple that [`SampleArrays`] reads.
pub fn sample_to_py(py: Python<'_>, sample: Sample) -> PyResult<Bound<'_, PyAny>> {
    let entry = sample.entry.map(|entry| entry.into_pyarray(py));
    (
        spans_to_py(py, &sample.rows)?,
        entry,
        sample.counts.into_pyarray(py),
        sample.weights.into_pyarray(py),
    )
        .into_bound_py_any(py)
}

/// `FitArrays` hold a fit's regions, masses, log-likelihood, gap and number of iterations.
#[derive(FromPyObject)]
pub struct FitArrays<'py>(Spans<'py>, Floats<'py>, f64, f64, u64);

impl FitArrays<'_> {
    /// Copies the arrays into the core's fit.
    pub fn fit(&self) -> PyResult<Fit> {
        Ok(Fit {
            regions: self.0.rectangles()?,
            masses: self.1.as_array().to_vec(),
            log_likelihood: self.2,
            gap: self.3,
            iterations: self.4,
        })
    }
}

/// Returns the fit as the tuple that [`FitArrays`] reads.
pub fn fit_to_py(py: Python<'_>, fit: Fit) -> PyResult<Bound<'_, PyAny>> {
    (
        spans_to_py(py, &fit.regions)?,
        fit.masses.into_pyarray(py),
        fit.log_likelihood,
        fit.gap,
        fit.iterations,
    )
        .into_bound_py_any(py)
}
