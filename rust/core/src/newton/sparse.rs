//! This module solves with the negative Hessian H of the Newton step without storing it, by
//! conjugate gradients. It suits data in which many times are exact.
//!
//! H has a row and a column for each *point*, a location that can carry mass. A row of data with an
//! exact time contains a single point, or a *line* of points along one axis. Such rows make up most
//! of H, and the others are called *wide*. So the preconditioner is the lines' part of H, which
//! `network` solves, plus the diagonal of all other rows. A point is *free* if the solve may change
//! its mass, and the *ridge* is added to the diagonal of H.

use std::cmp::Reverse;

use super::laplacian::Factor;
use super::model::{Hessian, LEAST_DAMPING, Model, Solved, largest_free};
use super::network::Network;
use crate::incidence::members;
use crate::{Control, Result};

/// With fewer points than this, a dense factor is faster.
const LEAST_POINTS: usize = 250;
/// On one axis, more points than this are never factored densely.
const MOST_DENSE: usize = 8_000;
/// Conjugate gradients are used if single points and lines make up at least this share of a
/// diagonal entry of H, on average over the points.
const LEAST_CAPTURED: f64 = 0.18;
/// If that average share exceeds this, the search for a step begins with the preconditioner in
/// place of H, which is cheaper.
const MOSTLY_CAPTURED: f64 = 0.9;
/// While the preconditioner stands in for H, its factor is used again until more than this many
/// points have become free or ceased to be.
const MOST_CHANGES: usize = 30;
/// At a point on a line, the preconditioner takes only this share of the wide rows' diagonal. Mass
/// moves mostly between neighbours on the line, and few wide rows contain one without the other.
const PARTING: f64 = 0.03;

/// A `Sparse` Hessian is solved by conjugate gradients, preconditioned by its network of lines.
pub(super) struct Sparse<'a> {
    /// Holds the model whose matrix this is.
    model: &'a Model<'a>,
    /// Holds the rows that are lines.
    network: Network,
    /// Holds the diagonal that stands for the rows that are not in the network.
    rest: Vec<f64>,
    /// Holds the latest factor of the network.
    factor: Option<Factor>,
    /// Marks the points that were free when that factor was made.
    factored: Vec<bool>,
    /// Says whether the preconditioner stands in for H.
    is_rough: bool,
}

impl<'a> Sparse<'a> {
    /// Builds the preconditioner, or returns `None` where points and lines hold too little of the
    /// curvature. `diagonal` is that of H.
    pub fn if_suited(model: &'a Model<'a>, diagonal: &[f64]) -> Option<Self> {
        let size = diagonal.len();
        let lacks_exact_rows = || 10 * model.thin.iter().filter(|&&thin| thin).count() < size;
        if size < LEAST_POINTS || (model.incidence.has_many_rows() && lacks_exact_rows()) {
            return None;
        }
        let sizes = model.incidence.rough_row_sums(&vec![1.0; size]);
        let (network, is_line) = network_of(model, &sizes);
        let diagonal_of = |is_counted: &dyn Fn(usize) -> bool| {
            let counted = model
                .curvatures
                .iter()
                .enumerate()
                .map(|(row, &c)| if is_counted(row) { c } else { 0.0 });
            model.incidence.gram_diagonal(&counted.collect::<Vec<_>>())
        };
        let single_points = diagonal_of(&|row| sizes[row] == 1.0);
        let lines =
            if network.is_empty() { vec![0.0; size] } else { diagonal_of(&|row| is_line[row]) };
        let captured =
            |j: usize| (single_points[j] + lines[j]) / diagonal[j].max(f64::MIN_POSITIVE);
        let share = (0..size).map(|j| captured(j).clamp(0.0, 1.0)).sum::<f64>() / size as f64;
        if share < LEAST_CAPTURED && (size < MOST_DENSE || model.incidence.points().axes() > 1) {
            return None;
        }
        let rest = |j: usize| {
            let wide = f64::max(diagonal[j] - single_points[j] - lines[j], 0.0);
            // The floor keeps the rounding of the potentials from swamping the currents.
            let on_line = f64::max(single_points[j] + PARTING * wide, 1e-8 * diagonal[j]);
            if network.holds(j) { on_line } else { diagonal[j] }
        };
        let rest = (0..size).map(rest).collect();
        let is_rough = !network.is_empty() && share > MOSTLY_CAPTURED;
        Some(Self { model, network, rest, factor: None, factored: Vec::new(), is_rough })
    }
}

/// Returns the network of the lines, and which rows are in it. `sizes` counts each row's points.
fn network_of(model: &Model, sizes: &[f64]) -> (Network, Vec<bool>) {
    let points = model.incidence.points();
    let is_thin = |row: usize| sizes[row] > 1.0 && model.thin.get(row) == Some(&true);
    let mut network = Network::new(points.len());
    let mut is_line = vec![false; sizes.len()];
    // Where many lines share each point, as on a coarse lattice, few of them nest.
    let held: f64 = (0..sizes.len()).filter(|&row| is_thin(row)).map(|row| sizes[row]).sum();
    if held == 0.0 || held > 4.0 * points.len() as f64 {
        return (network, is_line);
    }
    let mut lines = Vec::new();
    model.incidence.for_rows(&is_thin, &mut |row, runs| {
        let held: Vec<usize> = members(runs).collect();
        let first = &points[held[0]];
        let is_shared = |&axis: &usize| held.iter().all(|&j| points[j][axis] == first[axis]);
        let axis = (0..points.axes()).find(is_shared).expect("the row is thin");
        lines.push(((axis, first[axis], Reverse(held.len()), row), held));
    });
    lines.sort_unstable_by_key(|line| line.0);
    for ((axis, .., row), held) in lines {
        is_line[row] = network.add(&held, axis > 0, model.curvatures[row]);
    }
    (network, is_line)
}

impl Hessian for Sparse<'_> {
    /// Returns (H + ridge) × vector, with the preconditioner in place of H while that stands in.
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        if !self.is_rough {
            return self.model.hessian_times(ridge, vector);
        }
        let diagonal = self.rest.iter().zip(ridge).map(|(rest, ridge)| rest + ridge);
        let mut product: Vec<f64> = diagonal.zip(vector).map(|(entry, v)| entry * v).collect();
        self.network.add_product(vector, &mut product);
        product
    }

    /// Returns a higher least ridge than the default if there are lines. Moving mass around a
    /// closed loop of crossing lines changes no line's probability, so H is nearly singular in that
    /// direction, and a long step along it would make the search for the free points fail.
    fn least_damping(&self) -> f64 {
        if self.network.is_empty() { LEAST_DAMPING } else { 0.3 }
    }

    /// Discards the network's factor.
    fn forget(&mut self) {
        self.factor = None;
    }

    /// Goes over from the preconditioner to H, and returns whether it had been standing in.
    fn sharpen(&mut self) -> bool {
        std::mem::take(&mut self.is_rough)
    }

    /// Solves on the `free` points by conjugate gradients. Without lines, the preconditioner is the
    /// diagonal.
    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>> {
        if let Some(solved) = self.model.already_solved(free, target) {
            return Ok(Some(solved));
        }
        let inverse = |j: usize| if free[j] { 1.0 / (self.rest[j] + ridge[j]) } else { 0.0 };
        let inverses: Vec<f64> = (0..free.len()).map(inverse).collect();
        if self.network.is_empty() {
            let divide =
                |slopes: &[f64]| Ok(slopes.iter().zip(&inverses).map(|(s, d)| s * d).collect());
            return self
                .model
                .solve_on(free, |v| self.times(ridge, v), target, divide, control)
                .map(Some);
        }
        let circuit = self.network.circuit(inverses);
        let changes = free.iter().zip(&self.factored).filter(|(now, then)| now != then).count();
        let most_changes = if self.is_rough { MOST_CHANGES } else { 0 };
        if self.factor.is_none() || changes > most_changes {
            self.factor = circuit.laplacian.factor();
            self.factored = free.to_vec();
        }
        let Some(factor) = &self.factor else { return Ok(None) };
        let precondition = |slopes: &[f64]| {
            let part = if self.is_rough { 0.0 } else { 0.1 };
            let most = largest_free(slopes, free);
            let accuracy = f64::max(part * most, self.model.accuracy() / 2.0);
            circuit.solve(factor, slopes, accuracy, control)
        };
        self.model.solve_on(free, |v| self.times(ridge, v), target, precondition, control).map(Some)
    }
}
