//! A Newton step that keeps the baseline increasing.

use super::curvature::Curvature;
use super::{add_multiple, dot};

const PRECISION: f64 = 1e-7;
/// After so many rounds a jump that is held stays held, which ends any cycle.
const FREE_ROUNDS: usize = 4;
/// What is left of jumps without which some row would have no chance.
const KEPT: f64 = 0.1;
const DAMPINGS: i32 = 20;

/// The log-likelihood near a point. Vectors hold the nodes and then the coefficients.
pub struct Quadratic {
    pub levels: Vec<f64>,
    /// Whether the node before belongs to the same baseline.
    pub linked: Vec<bool>,
    pub gradient: Vec<f64>,
    pub curvature: Curvature,
}

pub struct Step {
    pub change: Vec<f64>,
    /// The slope of the log-likelihood along it.
    pub gain: f64,
    /// The share of it that keeps the baseline increasing.
    pub reach: f64,
    levels: Vec<f64>,
    linked: Vec<bool>,
}

impl Step {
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
    /// A gain of at most `negligible` means that the point is a maximum.
    pub fn step(mut self, negligible: f64) -> Option<Step> {
        for attempt in 0..DAMPINGS {
            let bold = self.pivot(true).filter(|it| dot(it, &self.gradient) > negligible);
            if let Some(change) = bold.or_else(|| self.pivot(false)) {
                let room = |node| {
                    let fall = change[node - 1] - change[node];
                    if fall > self.jump(node) { self.jump(node) / fall } else { 1.0 }
                };
                let reach =
                    self.jumps().filter(|&it| self.jump(it) > 0.0).map(room).fold(1.0, f64::min);
                let gain = dot(&change, &self.gradient);
                return Some(Step {
                    change,
                    gain,
                    reach,
                    levels: self.levels,
                    linked: self.linked,
                });
            }
            // Delayed entry can bend the likelihood upwards, and separation can flatten it.
            let factor = 4f64.powi(attempt);
            let gradient = &self.gradient;
            self.curvature
                .damp(|at, own| factor * (gradient[at].abs() + 1e-6 * own.abs() + negligible));
        }
        None
    }

    fn jumps(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.levels.len()).filter(|&node| self.linked[node])
    }

    fn jump(&self, node: usize) -> f64 {
        self.levels[node] - self.levels[node - 1]
    }

    /// Holds the jumps that would turn negative, and solves again, until none does.
    ///
    /// Unless `bold`, it holds only those at zero: that is slower to drop a jump, but sure to climb.
    fn pivot(&self, bold: bool) -> Option<Vec<f64>> {
        let mut held = vec![false; self.levels.len()];
        for round in 0.. {
            let change = self.solve(&held)?;
            let mut next = held.clone();
            if bold && round < FREE_ROUNDS {
                let (image, mut later) = (self.curvature.times(&change), 0.0);
                for node in (0..held.len()).rev() {
                    later =
                        if held[node] { later + self.gradient[node] - image[node] } else { 0.0 };
                    next[node] &= later <= 0.0;
                }
            }
            for node in self.jumps().filter(|&it| !held[it] && (bold || self.jump(it) == 0.0)) {
                next[node] = self.jump(node) + change[node] - change[node - 1] < 0.0;
            }
            if next == held {
                return Some(change);
            }
            held = next;
        }
        None
    }

    /// The maximum where the jumps that are held go to zero, or as near as the rows allow.
    fn solve(&self, held: &[bool]) -> Option<Vec<f64>> {
        let count = held.len();
        let groups: Vec<usize> = held
            .iter()
            .scan(0, |seen, &held| {
                *seen += usize::from(!held);
                Some(*seen - 1)
            })
            .collect();
        let mut spans = vec![0i64; count];
        for edge in self.curvature.edges.iter().filter(|it| groups[it.from] == groups[it.to]) {
            spans[edge.from] += 1;
            spans[edge.to] -= 1;
        }
        let (mut change, mut needing) = (vec![0.0; self.gradient.len()], 0);
        for node in 0..count {
            if held[node] {
                let lost = if needing > 0 { 1.0 - KEPT } else { 1.0 };
                change[node] = change[node - 1] - lost * self.jump(node);
            }
            needing += spans[node];
        }
        let merged = self.curvature.merged(&groups);
        let n_groups = merged.diagonal.len();
        let place = |at: usize| groups.get(at).copied().unwrap_or_else(|| at - count + n_groups);
        let mut target = vec![0.0; n_groups + change.len() - count];
        for (at, image) in self.curvature.times(&change).into_iter().enumerate() {
            target[place(at)] += self.gradient[at] - image;
        }
        let moves = merged.solve(&target, PRECISION)?;
        change.iter_mut().enumerate().for_each(|(at, it)| *it += moves[place(at)]);
        Some(change)
    }
}
