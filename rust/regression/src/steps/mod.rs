//! The maximum likelihood estimate where the baseline is any increasing step function.
//!
//! Most steps are zero, so Newton's method works on the *nodes*: runs of equal levels. Each
//! iteration splits every run where a step would gain most, and lets runs merge again.

mod curvature;
mod direction;

use bicens_core::{Control, Result};
use rayon::prelude::*;

use crate::jet::Jet;
use crate::margin::{Kind, Link, Time};
pub use curvature::{Curvature, Edge};
use direction::Quadratic;

const TOLERANCE: f64 = 1e-14;
const ROUNDING: f64 = 1e-13;
const LONGEST_STEP: f64 = 5.0;
const MOST_HALVINGS: i32 = 40;
const ROWS_IN_TASK: usize = 2048;

/// Its limits are places among the levels.
#[derive(Clone, Copy)]
pub struct Row {
    pub lower: usize,
    pub upper: usize,
    pub entry: usize,
    pub weight: f64,
    pub offset: f64,
}

pub struct Problem<'a> {
    pub link: Link,
    pub rows: &'a [Row],
    /// Rows × coefficients.
    pub covariates: &'a [f64],
}

pub struct Solution {
    pub levels: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub loglik: f64,
    pub converged: bool,
    pub n_iter: usize,
    /// In the distinct finite levels, and the coefficients.
    pub curvature: Curvature,
}

/// A point, and each row's weighted terms there: of its interval, and of its entry.
struct State {
    levels: Vec<f64>,
    coefficients: Vec<f64>,
    terms: Vec<(Jet<2>, Jet<1>)>,
    loglik: f64,
}

/// Climbs from `levels`, which hold each baseline in turn, rising from −∞ to ∞.
pub fn maximise(
    problem: &Problem,
    levels: Vec<f64>,
    coefficients: Vec<f64>,
    max_iter: usize,
    control: &Control,
) -> Result<Solution> {
    let size: f64 = problem.rows.iter().map(|row| row.weight).sum();
    let mut state = problem.at(levels, coefficients);
    let (mut converged, mut n_iter) = (false, 0);
    while !converged && n_iter < max_iter && state.loglik.is_finite() {
        control.check()?;
        let nodes = nodes(&state.levels, &problem.splits(&state));
        let Some(step) = problem.quadratic(&state, &nodes).step(TOLERANCE * size) else { break };
        converged = step.gain <= TOLERANCE * size;
        let longest = step.change.iter().fold(0.0, |most, it| it.abs().max(most));
        let noise = ROUNDING * (state.loglik.abs() + size);
        let first = step.reach.min(LONGEST_STEP / longest);
        let better = (0..MOST_HALVINGS).map(|k| first / 2f64.powi(k)).find_map(|length| {
            let (moved, coefficients) = step.taken(length, &state.coefficients);
            let levels =
                nodes.iter().zip(&state.levels).map(|(at, &it)| at.map_or(it, |k| moved[k]));
            let trial = problem.at(levels.collect(), coefficients);
            (trial.loglik - state.loglik >= 1e-4 * length * step.gain - noise).then_some(trial)
        });
        let Some(better) = better else { break };
        (state, n_iter) = (better, n_iter + 1);
    }
    let curvature = problem.quadratic(&state, &nodes(&state.levels, &[])).curvature;
    let State { levels, coefficients, loglik, .. } = state;
    Ok(Solution { levels, coefficients, loglik, converged, n_iter, curvature })
}

/// Each finite level's node. A new one starts at every step, and at each of the sorted `splits`.
fn nodes(levels: &[f64], splits: &[usize]) -> Vec<Option<usize>> {
    let (mut splits, mut count) = (splits.iter().peekable(), 0);
    let node = |at: usize| {
        levels[at].is_finite().then(|| {
            count += usize::from(splits.next_if_eq(&&at).is_some() || levels[at] != levels[at - 1]);
            count - 1
        })
    };
    (0..levels.len()).map(node).collect()
}

impl Problem<'_> {
    fn covariates(&self, row: usize, width: usize) -> &[f64] {
        &self.covariates[row * width..][..width]
    }

    fn at(&self, levels: Vec<f64>, coefficients: Vec<f64>) -> State {
        let term = |(at, row): (usize, &Row)| {
            let shift = row.offset + dot(self.covariates(at, coefficients.len()), &coefficients);
            let (lower, upper) = (levels[row.lower], levels[row.upper]);
            let (kind, level) = match (lower.is_finite(), upper.is_finite()) {
                (true, true) => (Kind::Between, lower),
                (true, false) => (Kind::After, lower),
                (false, true) => (Kind::Before, upper),
                (false, false) => (Kind::Unknown, 0.0),
            };
            let seen =
                Time { kind, level: level + shift, rise: upper - lower }.ln_margin(self.link);
            let entered = match levels[row.entry] {
                f64::NEG_INFINITY => Jet::constant(0.0),
                entry => self.link.ln_survival(Jet::variable(entry + shift, 0)),
            };
            (seen * row.weight, entered * -row.weight)
        };
        let terms: Vec<_> =
            self.rows.par_iter().enumerate().with_min_len(ROWS_IN_TASK).map(term).collect();
        let loglik = terms.iter().map(|(seen, entered)| seen.value + entered.value).sum();
        State { levels, coefficients, terms, loglik }
    }

    /// In each run of equal levels, where a new step has the largest positive gradient.
    fn splits(&self, state: &State) -> Vec<usize> {
        let levels = &state.levels;
        let mut pulls = vec![0.0; levels.len()];
        for (row, (seen, entered)) in self.rows.iter().zip(&state.terms) {
            let [on_level, on_rise] = seen.gradient;
            pulls[if levels[row.lower].is_finite() { row.lower } else { row.upper }] +=
                on_level - on_rise;
            pulls[row.upper] += on_rise;
            pulls[row.entry] += entered.gradient[0];
        }
        let (mut splits, mut later, mut best) = (Vec::new(), 0.0, (0.0, None));
        for at in (1..levels.len()).rev() {
            later = if levels[at].is_finite() { later + pulls[at] } else { 0.0 };
            if levels[at] != levels[at - 1] {
                splits.extend(std::mem::take(&mut best).1);
            } else if later > best.0 {
                best = (later, Some(at));
            }
        }
        splits.reverse();
        splits
    }

    fn quadratic(&self, state: &State, nodes: &[Option<usize>]) -> Quadratic {
        let count = nodes.iter().flatten().next_back().map_or(0, |last| last + 1);
        let width = state.coefficients.len();
        let (mut levels, mut linked) = (vec![0.0; count], vec![false; count]);
        for (at, node) in nodes.iter().enumerate().rev() {
            if let Some(node) = *node {
                (levels[node], linked[node]) = (state.levels[at], nodes[at - 1].is_some());
            }
        }
        let (mut gradient, mut curvature) =
            (vec![0.0; count + width], Curvature::zero(count, width));
        for (at, (row, (seen, entered))) in self.rows.iter().zip(&state.terms).enumerate() {
            let x = self.covariates(at, width);
            let mut add = |node: Option<usize>, slope: f64, bend: f64| {
                if let Some(node) = node {
                    gradient[node] += slope;
                    curvature.diagonal[node] -= bend;
                    add_multiple(&mut curvature.cross[node * width..][..width], -bend, x);
                }
            };
            let ([slope, rise], [[bend, mixed], [_, narrow]]) = (seen.gradient, seen.hessian);
            let (lower, upper) = (nodes[row.lower], nodes[row.upper]);
            add(lower.or(upper), slope - rise, bend - mixed);
            add(upper, rise, mixed);
            add(nodes[row.entry], entered.gradient[0], entered.hessian[0][0]);
            if let (Some(from), Some(to)) = (lower, upper) {
                curvature.edges.push(Edge { from, to, weight: mixed - narrow });
            }
            add_multiple(&mut gradient[count..], slope + entered.gradient[0], x);
            for (line, value) in curvature.block.chunks_exact_mut(width.max(1)).zip(x) {
                add_multiple(line, -(bend + entered.hessian[0][0]) * value, x);
            }
        }
        curvature.pool_edges();
        Quadratic { levels, linked, gradient, curvature }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_multiple(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}
