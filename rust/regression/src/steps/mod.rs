//! This module finds the maximum likelihood estimate where the baseline is any increasing step
//! function.
//!
//! The model is g(S(t | x)) = s(t) + xβ, where S is the survival function and g the link. The
//! *levels* are the values of the baseline s at the data's limits. Most neighbouring levels are
//! equal at the maximum, so Newton's method works on the *nodes*: runs of equal levels. Each
//! iteration splits every run where a new jump would raise the likelihood fastest, and lets runs
//! merge again. The *curvature* is the negative Hessian.

mod curvature;
mod direction;

use bicens_core::{Control, Result};
use rayon::prelude::*;

use crate::jet::Jet;
use crate::margin::{Kind, Link, Time};
pub use curvature::{Curvature, Edge};
use direction::Quadratic;

/// The fit has converged when a step gains at most this much for each unit of weight.
const TOLERANCE: f64 = 1e-14;
/// The line search forgives a loss of this relative size, which rounding can explain.
const ROUNDING: f64 = 1e-13;
/// No level or coefficient moves further than this in one iteration.
const LONGEST_STEP: f64 = 5.0;
/// The line search gives up after this many halvings.
const MOST_HALVINGS: i32 = 40;
/// A thread takes at least this many rows at a time.
const ROWS_IN_TASK: usize = 2048;

/// A `Row` is one censored time, whose limits are indices into the baseline's levels.
#[derive(Clone, Copy)]
pub struct Row {
    /// Points to the level at the lower limit, which is −∞ for a left-censored time.
    pub lower: usize,
    /// Points to the level at the upper limit, which is ∞ for a right-censored time.
    pub upper: usize,
    /// Points to the level at entry, which is −∞ without delayed entry.
    pub entry: usize,
    /// Holds the row's weight in the log-likelihood.
    pub weight: f64,
    /// Holds the fixed part of the row's linear predictor.
    pub offset: f64,
}

/// A `Problem` defines the log-likelihood Σ weight × log((S(lower) − S(upper)) / S(entry)).
pub struct Problem<'a> {
    /// Holds the link between the survival and the index.
    pub link: Link,
    /// Holds the censored times.
    pub rows: &'a [Row],
    /// Holds the covariates, rows × coefficients, with a row's values together.
    pub covariates: &'a [f64],
}

/// A `Solution` is the point at which the maximisation stopped.
pub struct Solution {
    /// Holds the baseline's levels, laid out as at the start.
    pub levels: Vec<f64>,
    /// Holds the coefficients of the covariates.
    pub coefficients: Vec<f64>,
    /// Holds the log-likelihood.
    pub loglik: f64,
    /// Says whether the last step's gain was within the tolerance.
    pub converged: bool,
    /// Counts the steps that were taken.
    pub n_iter: usize,
    /// Holds the negative Hessian in the distinct finite levels and the coefficients.
    pub curvature: Curvature,
}

/// A `State` is a value of the parameters, with the likelihood evaluated there.
struct State {
    /// Holds the baseline's levels.
    levels: Vec<f64>,
    /// Holds the coefficients of the covariates.
    coefficients: Vec<f64>,
    /// Holds each row's two weighted terms: that of its interval, and that of its entry.
    terms: Vec<(Jet<2>, Jet<1>)>,
    /// Holds the sum of the terms.
    loglik: f64,
}

/// Maximises the log-likelihood by Newton's method, from the given levels and coefficients.
///
/// `levels` holds each stratum's baseline in turn, rising from −∞ to ∞.
pub fn maximise(
    problem: &Problem,
    levels: Vec<f64>,
    coefficients: Vec<f64>,
    max_iter: usize,
    control: &Control,
) -> Result<Solution> {
    let total_weight: f64 = problem.rows.iter().map(|row| row.weight).sum();
    let mut state = problem.evaluate(levels, coefficients);
    let mut converged = false;
    let mut n_iter = 0;
    while !converged && n_iter < max_iter && state.loglik.is_finite() {
        control.check()?;
        let nodes = nodes(&state.levels, &problem.splits(&state));
        let Some(step) = problem.quadratic(&state, &nodes).step(TOLERANCE * total_weight) else {
            break;
        };
        converged = step.gain <= TOLERANCE * total_weight;
        let longest = step.change.iter().fold(0.0, |most, change| change.abs().max(most));
        let noise = ROUNDING * (state.loglik.abs() + total_weight);
        let first = step.feasible_length.min(LONGEST_STEP / longest);
        // The step is halved until it gains enough, by Armijo's rule.
        let better = (0..MOST_HALVINGS).map(|k| first / 2f64.powi(k)).find_map(|length| {
            let (moved, coefficients) = step.taken(length, &state.coefficients);
            let levels = nodes
                .iter()
                .zip(&state.levels)
                .map(|(node, &level)| node.map_or(level, |node| moved[node]));
            let trial = problem.evaluate(levels.collect(), coefficients);
            (trial.loglik - state.loglik >= 1e-4 * length * step.gain - noise).then_some(trial)
        });
        let Some(better) = better else { break };
        state = better;
        n_iter += 1;
    }
    let curvature = problem.quadratic(&state, &nodes(&state.levels, &[])).curvature;
    let State { levels, coefficients, loglik, .. } = state;
    Ok(Solution { levels, coefficients, loglik, converged, n_iter, curvature })
}

/// Returns the node of each finite level. A new node starts at every step of the baseline, and at
/// each of the sorted `splits`.
fn nodes(levels: &[f64], splits: &[usize]) -> Vec<Option<usize>> {
    let mut splits = splits.iter().peekable();
    let mut count = 0;
    let node = |index: usize| {
        levels[index].is_finite().then(|| {
            let is_split = splits.next_if_eq(&&index).is_some();
            if is_split || levels[index] != levels[index - 1] {
                count += 1;
            }
            count - 1
        })
    };
    (0..levels.len()).map(node).collect()
}

impl Problem<'_> {
    /// Returns the `width` covariates of one row.
    fn covariates(&self, row: usize, width: usize) -> &[f64] {
        &self.covariates[row * width..][..width]
    }

    /// Evaluates every row's terms, with their derivatives, at these parameters.
    fn evaluate(&self, levels: Vec<f64>, coefficients: Vec<f64>) -> State {
        let term = |(index, row): (usize, &Row)| {
            let shift = row.offset + dot(self.covariates(index, coefficients.len()), &coefficients);
            let lower = levels[row.lower];
            let upper = levels[row.upper];
            let (kind, level) = match (lower.is_finite(), upper.is_finite()) {
                (true, true) => (Kind::Between, lower),
                (true, false) => (Kind::After, lower),
                (false, true) => (Kind::Before, upper),
                (false, false) => (Kind::Unknown, 0.0),
            };
            let observed =
                Time { kind, level: level + shift, rise: upper - lower }.ln_margin(self.link);
            let entered = match levels[row.entry] {
                f64::NEG_INFINITY => Jet::constant(0.0),
                entry => self.link.ln_survival(Jet::variable(entry + shift, 0)),
            };
            (observed * row.weight, entered * -row.weight)
        };
        let terms: Vec<_> =
            self.rows.par_iter().enumerate().with_min_len(ROWS_IN_TASK).map(term).collect();
        let loglik = terms.iter().map(|(observed, entered)| observed.value + entered.value).sum();
        State { levels, coefficients, terms, loglik }
    }

    /// Returns the indices at which to split the runs of equal levels, at most one for each run.
    ///
    /// The derivative of the log-likelihood in a new jump at an index is the sum of its derivatives
    /// in the levels from that index to the end of the stratum. Each run is split where that is
    /// largest, if it is positive.
    fn splits(&self, state: &State) -> Vec<usize> {
        let levels = &state.levels;
        let mut gradient_of_level = vec![0.0; levels.len()];
        for (row, (observed, entered)) in self.rows.iter().zip(&state.terms) {
            let [on_level, on_rise] = observed.gradient;
            let first_finite = if levels[row.lower].is_finite() { row.lower } else { row.upper };
            gradient_of_level[first_finite] += on_level - on_rise;
            gradient_of_level[row.upper] += on_rise;
            gradient_of_level[row.entry] += entered.gradient[0];
        }
        let mut splits = Vec::new();
        let mut later = 0.0;
        let mut best = (0.0, None);
        for index in (1..levels.len()).rev() {
            later = if levels[index].is_finite() { later + gradient_of_level[index] } else { 0.0 };
            if levels[index] != levels[index - 1] {
                splits.extend(std::mem::take(&mut best).1);
            } else if later > best.0 {
                best = (later, Some(index));
            }
        }
        splits.reverse();
        splits
    }

    /// Returns the gradient and curvature of the log-likelihood in these nodes and the
    /// coefficients.
    fn quadratic(&self, state: &State, nodes: &[Option<usize>]) -> Quadratic {
        let count = nodes.iter().flatten().next_back().map_or(0, |last| last + 1);
        let width = state.coefficients.len();
        let mut levels = vec![0.0; count];
        let mut linked = vec![false; count];
        for (index, node) in nodes.iter().enumerate().rev() {
            if let Some(node) = *node {
                levels[node] = state.levels[index];
                linked[node] = nodes[index - 1].is_some();
            }
        }
        let mut gradient = vec![0.0; count + width];
        let mut curvature = Curvature::zero(count, width);
        for (index, (row, (observed, entered))) in self.rows.iter().zip(&state.terms).enumerate() {
            let x = self.covariates(index, width);
            let mut add = |node: Option<usize>, slope: f64, second_derivative: f64| {
                if let Some(node) = node {
                    gradient[node] += slope;
                    curvature.diagonal[node] -= second_derivative;
                    add_multiple(
                        &mut curvature.cross[node * width..][..width],
                        -second_derivative,
                        x,
                    );
                }
            };
            let [on_level, on_rise] = observed.gradient;
            let [[level_level, level_rise], [_, rise_rise]] = observed.hessian;
            let lower = nodes[row.lower];
            let upper = nodes[row.upper];
            add(lower.or(upper), on_level - on_rise, level_level - level_rise);
            add(upper, on_rise, level_rise);
            add(nodes[row.entry], entered.gradient[0], entered.hessian[0][0]);
            if let (Some(from), Some(to)) = (lower, upper) {
                curvature.edges.push(Edge { from, to, weight: level_rise - rise_rise });
            }
            add_multiple(&mut gradient[count..], on_level + entered.gradient[0], x);
            for (line, value) in curvature.block.chunks_exact_mut(width.max(1)).zip(x) {
                add_multiple(line, -(level_level + entered.hessian[0][0]) * value, x);
            }
        }
        curvature.pool_edges();
        Quadratic { levels, linked, gradient, curvature }
    }
}

/// Returns the inner product of two vectors.
fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Adds `factor` × `values` to `sum`, entry by entry.
fn add_multiple(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}
