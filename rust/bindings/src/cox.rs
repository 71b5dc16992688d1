//! This module gives Python Cox's partial likelihood. Its matrices have a line for each covariate,
//! and [`bicens_regression::cox`] has the formulas.
//!
//! A *line* is one row of such a matrix; the word "row" is kept for the rows of the data. A *slot*
//! is a position in the list of all strata's event times, in which each stratum begins with an
//! extra *opening* slot for the time before its first event.

use std::sync::Arc;

use bicens_regression::cox;
use numpy::{IntoPyArray, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, ToPyArray};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::Floats;
use crate::errors::Failure;
use crate::runner::Runner;

/// `Numbers` is a borrowed vector of floats.
type Numbers<'py> = PyReadonlyArray1<'py, f64>;
/// `Flags` is a borrowed vector of Booleans.
type Flags<'py> = PyReadonlyArray1<'py, bool>;
/// `Slots` is a borrowed vector of positions among the event times.
type Slots<'py> = PyReadonlyArray1<'py, i64>;
/// `Covariates` is a borrowed matrix of covariates × rows.
type Covariates<'py> = PyReadonlyArray2<'py, f64>;
/// `Lines` is a matrix of results with a line for each covariate, or an error.
type Lines<'py> = PyResult<Bound<'py, PyArray2<f64>>>;

/// A `Method` fills a line of results from a line of covariates.
type Method = fn(&cox::PartialLikelihood, &[f64], &mut [f64]);

/// `RiskSets` know which rows are at risk at each event time.
#[pyclass(frozen, module = "bicens._core")]
pub struct RiskSets(Arc<cox::RiskSets>);

#[pymethods]
impl RiskSets {
    /// Builds the risk sets from each row's entry slot, exit slot, event and weight, and from
    /// whether each slot opens a stratum and its number of tied events.
    #[new]
    fn new<'py>(
        py: Python<'py>,
        rows: (Slots<'py>, Slots<'py>, Flags<'py>, Numbers<'py>),
        slots: (Flags<'py>, Numbers<'py>),
        runner: Runner,
    ) -> PyResult<Self> {
        let entries = rows.0.as_slice()?;
        let exits = rows.1.as_slice()?;
        let events = rows.2.as_slice()?;
        let weights = rows.3.as_slice()?;
        let is_opening = slots.0.to_vec()?;
        let n_tied = slots.1.to_vec()?;
        runner.run(py, |_| {
            let episode = |row: usize| cox::Episode {
                entry: entries[row] as usize,
                exit: exits[row] as usize,
                has_event: events[row],
                weight: weights[row],
            };
            let episodes = (0..exits.len()).map(episode).collect();
            Ok(Self(Arc::new(cox::RiskSets::new(episodes, is_opening, n_tied))))
        })
    }

    /// Evaluates the partial likelihood at the rows' linear predictors. `importances` multiply each
    /// slot's term in the derivatives.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        predictors: Numbers<'py>,
        importances: Option<Numbers<'py>>,
        runner: Runner,
    ) -> PyResult<PartialLikelihood> {
        let predictors = predictors.as_slice()?;
        let importances = importances.as_ref().map(|values| values.as_slice()).transpose()?;
        let sets = Arc::clone(&self.0);
        runner.run(py, |_| {
            Ok(PartialLikelihood(cox::PartialLikelihood::new(sets, predictors, importances)))
        })
    }
}

/// A `PartialLikelihood` holds the likelihood's sums at given linear predictors.
#[pyclass(frozen, module = "bicens._core")]
pub struct PartialLikelihood(cox::PartialLikelihood);

#[pymethods]
impl PartialLikelihood {
    /// Returns the log partial likelihood.
    fn loglik(&self) -> f64 {
        self.0.loglik
    }

    /// Returns each row's expected number of events.
    fn expected<'py>(&self, py: Python<'py>) -> Floats<'py> {
        self.0.expected.to_pyarray(py)
    }

    /// Returns five arrays. For each slot: the linear predictor to which the baseline refers, the
    /// cumulative baseline hazard, and its variance for known coefficients. For each row: the risk
    /// score, and the derivative of the hazard in the row's weight that is due to its own event.
    fn baseline_hazard<'py>(&self, py: Python<'py>, runner: Runner) -> PyResult<[Floats<'py>; 5]> {
        let hazard = runner.run(py, |_| Ok(self.0.baseline_hazard()))?;
        Ok([
            self.0.references.to_pyarray(py),
            hazard.cumulative.into_pyarray(py),
            hazard.variances.into_pyarray(py),
            self.0.risks.to_pyarray(py),
            hazard.own_events.into_pyarray(py),
        ])
    }

    /// Returns for each slot Σ over groups of (Σ loadingᵢ × Aᵢ)², where Aᵢ is the derivative of the
    /// slot's cumulative hazard in the weight of row i, and the inner sum is over the group's rows.
    fn squared_influences<'py>(
        &self,
        groups: PyReadonlyArray1<'py, i64>,
        loadings: Numbers<'py>,
        runner: Runner,
    ) -> PyResult<Floats<'py>> {
        let py = groups.py();
        let groups = groups.as_slice()?;
        let loadings = loadings.as_slice()?;
        Ok(runner.run(py, |_| Ok(self.0.squared_influences(groups, loadings)))?.into_pyarray(py))
    }

    /// Returns a matrix of covariates × rows, whose weighted product with the covariates is the
    /// information.
    fn information_rows<'py>(&self, covariates: Covariates<'py>, runner: Runner) -> Lines<'py> {
        let method = cox::PartialLikelihood::information_rows;
        self.for_each_line(method, covariates, self.0.risks.len(), runner)
    }

    /// Returns the score residuals, as covariates × rows.
    fn score_residuals<'py>(&self, covariates: Covariates<'py>, runner: Runner) -> Lines<'py> {
        let method = cox::PartialLikelihood::score_residuals;
        self.for_each_line(method, covariates, self.0.risks.len(), runner)
    }

    /// Returns minus the derivative of the cumulative baseline hazard in each coefficient, as
    /// covariates × slots.
    fn hazard_slopes<'py>(&self, covariates: Covariates<'py>, runner: Runner) -> Lines<'py> {
        let method = cox::PartialLikelihood::hazard_slopes;
        self.for_each_line(method, covariates, self.0.n_slots(), runner)
    }

    /// Returns the derivative in ε of the cumulative hazard when each weight wᵢ becomes wᵢ (1 + ε
    /// uᵢ). Each line of `changes` holds one set of uᵢ, and the result is lines × slots.
    fn hazard_responses<'py>(&self, changes: Covariates<'py>, runner: Runner) -> Lines<'py> {
        let method = cox::PartialLikelihood::hazard_responses;
        self.for_each_line(method, changes, self.0.n_slots(), runner)
    }
}

impl PartialLikelihood {
    /// Applies the method to the lines in parallel. Each gives `length` results.
    fn for_each_line<'py>(
        &self,
        method: Method,
        covariates: Covariates<'py>,
        length: usize,
        runner: Runner,
    ) -> Lines<'py> {
        let py = covariates.py();
        let matrix = covariates.as_array();
        let (n_lines, n_rows) = matrix.dim();
        let values =
            matrix.to_slice().ok_or_else(|| Failure::new_err("lines must be contiguous"))?;
        let results = runner.run(py, |control| {
            let mut results = vec![0.0; n_lines * length];
            let lines = results.par_chunks_mut(length).zip(values.par_chunks(n_rows));
            lines.try_for_each(|(result, line)| {
                method(&self.0, line, result);
                control.check()
            })?;
            Ok(results)
        })?;
        results.into_pyarray(py).reshape([n_lines, length])
    }
}
