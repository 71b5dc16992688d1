//! This module finds a Newton step that keeps the baseline increasing. A *jump* is the difference
//! between a node's level and that of the node before it.
//!
//! A *node* is a stretch of time over which the baseline is constant, and its *level* is the
//! baseline's value there. A jump is *held* if the step is constrained to take it to zero.

use super::curvature::Curvature;
use super::{add_multiple, dot};

/// Each linear system is solved to this relative tolerance.
const PRECISION: f64 = 1e-7;
/// A held jump may be released only in this many first rounds of the active-set method, which rules
/// out cycling.
const FREE_ROUNDS: usize = 4;
/// A held jump keeps this share of its size if some row would have no probability without it.
const KEPT: f64 = 0.1;
/// The search for a step gives up after this many attempts, each damped more than the last.
const DAMPINGS: i32 = 20;

/// A `Quadratic` approximates the log-likelihood near a point. Its vectors hold the nodes and then
/// the coefficients.
pub struct Quadratic {
    /// Holds the baseline's level at each node.
    pub levels: Vec<f64>,
    /// Says for each node whether the node before belongs to the same baseline.
    pub linked: Vec<bool>,
    /// Holds the gradient of the log-likelihood.
    pub gradient: Vec<f64>,
    /// Holds its negative Hessian.
    pub curvature: Curvature,
}

/// A `Step` is a direction in which the log-likelihood rises.
pub struct Step {
    /// Holds the change of each node's level, and then of each coefficient.
    pub change: Vec<f64>,
    /// Holds the slope of the log-likelihood along the step.
    pub gain: f64,
    /// Holds the largest share of the step that keeps the baseline increasing.
    pub feasible_length: f64,
    /// Holds the nodes' levels before the step.
    levels: Vec<f64>,
    /// Says for each node whether the node before belongs to the same baseline.
    linked: Vec<bool>,
}

impl Step {
    /// Returns the nodes' levels and the coefficients after the share `length` of the step.
    pub fn taken(&self, length: f64, coefficients: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let mut levels = [&self.levels, coefficients].concat();
        add_multiple(&mut levels, length, &self.change);
        let coefficients = levels.split_off(self.levels.len());
        for node in (0..levels.len()).filter(|&node| self.linked[node]) {
            // Rounding must not part nodes that the step has joined.
            if levels[node] - levels[node - 1] < 1e-13 * (1.0 + levels[node].abs()) {
                levels[node] = levels[node - 1];
            }
        }
        (levels, coefficients)
    }
}

impl Quadratic {
    /// Returns a Newton step, damped if need be, or `None` if no damping gives one.
    ///
    /// A gain of at most `negligible` means that the point is a maximum.
    pub fn step(mut self, negligible: f64) -> Option<Step> {
        for attempt in 0..DAMPINGS {
            let bold = self.pivot(true).filter(|change| dot(change, &self.gradient) > negligible);
            if let Some(change) = bold.or_else(|| self.pivot(false)) {
                let room = |node| {
                    let fall = change[node - 1] - change[node];
                    if fall > self.jump(node) { self.jump(node) / fall } else { 1.0 }
                };
                let feasible_length = self
                    .jumps()
                    .filter(|&node| self.jump(node) > 0.0)
                    .map(room)
                    .fold(1.0, f64::min);
                let gain = dot(&change, &self.gradient);
                return Some(Step {
                    change,
                    gain,
                    feasible_length,
                    levels: self.levels,
                    linked: self.linked,
                });
            }
            // Delayed entry can make the likelihood convex, and separation can flatten it.
            let factor = 4f64.powi(attempt);
            let gradient = &self.gradient;
            self.curvature.damp(|index, entry| {
                factor * (gradient[index].abs() + 1e-6 * entry.abs() + negligible)
            });
        }
        None
    }

    /// Returns the nodes that have a jump, which are all but the first of each baseline.
    fn jumps(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.levels.len()).filter(|&node| self.linked[node])
    }

    /// Returns how far the node's level lies above that of the node before.
    fn jump(&self, node: usize) -> f64 {
        self.levels[node] - self.levels[node - 1]
    }

    /// Returns the change that an active-set method finds: it holds the jumps that would turn
    /// negative, and solves again, until none does.
    ///
    /// With `bold`, it may hold any jump, and may release one again. Otherwise it holds only jumps
    /// that are already zero, which is slower to remove a jump but sure to raise the likelihood.
    fn pivot(&self, bold: bool) -> Option<Vec<f64>> {
        let mut held = vec![false; self.levels.len()];
        for round in 0.. {
            let change = self.solve(&held)?;
            let mut next = held.clone();
            if bold && round < FREE_ROUNDS {
                let product = self.curvature.times(&change);
                let mut multiplier = 0.0;
                for node in (0..held.len()).rev() {
                    multiplier = if held[node] {
                        multiplier + self.gradient[node] - product[node]
                    } else {
                        0.0
                    };
                    next[node] &= multiplier <= 0.0;
                }
            }
            for node in self.jumps().filter(|&node| !held[node] && (bold || self.jump(node) == 0.0))
            {
                next[node] = self.jump(node) + change[node] - change[node - 1] < 0.0;
            }
            if next == held {
                return Some(change);
            }
            held = next;
        }
        None
    }

    /// Returns the change that maximises the quadratic where the `held` jumps go to zero, or as
    /// near as the rows allow. Returns `None` if the linear system cannot be solved.
    fn solve(&self, held: &[bool]) -> Option<Vec<f64>> {
        let count = held.len();
        let groups: Vec<usize> = held
            .iter()
            .scan(0, |seen, &held| {
                *seen += usize::from(!held);
                Some(*seen - 1)
            })
            .collect();
        // An interval within one group would lose all its probability, so its jumps only shrink.
        let mut interval_steps = vec![0i64; count];
        for edge in self.curvature.edges.iter().filter(|edge| groups[edge.from] == groups[edge.to])
        {
            interval_steps[edge.from] += 1;
            interval_steps[edge.to] -= 1;
        }
        let mut change = vec![0.0; self.gradient.len()];
        let mut open_intervals = 0;
        for node in 0..count {
            if held[node] {
                let lost = if open_intervals > 0 { 1.0 - KEPT } else { 1.0 };
                change[node] = change[node - 1] - lost * self.jump(node);
            }
            open_intervals += interval_steps[node];
        }
        let merged = self.curvature.merged(&groups);
        let n_groups = merged.diagonal.len();
        let merged_index =
            |index: usize| groups.get(index).copied().unwrap_or_else(|| index - count + n_groups);
        let mut target = vec![0.0; n_groups + change.len() - count];
        for (index, product) in self.curvature.times(&change).into_iter().enumerate() {
            target[merged_index(index)] += self.gradient[index] - product;
        }
        let moves = merged.solve(&target, PRECISION)?;
        change
            .iter_mut()
            .enumerate()
            .for_each(|(index, entry)| *entry += moves[merged_index(index)]);
        Some(change)
    }
}
