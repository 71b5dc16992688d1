//! This module holds what the solvers find, and grows their points into regions.
//!
//! A *cell* is a maximal intersection of one axis, and a *point* has a cell on every axis. A
//! *region* is the rectangle of times over which a point's mass may be spread. Its sides are ranges
//! of *atoms*, which are the axis's distinct limits and the gaps between them. A point's *gradient*
//! is Σ (row's share of the weight) / (row's probability) over the rows that contain it.

use crate::cells::Problem;
use crate::incidence::Incidence;
use crate::table::Points;
use crate::{Control, Rectangles, Result, Support};

/// A `Fit` is an estimated distribution, as masses on regions.
#[derive(Debug, Clone, PartialEq)]
pub struct Fit {
    /// Holds the spans of atoms that have mass, in lexicographic order.
    pub regions: Rectangles,
    /// Holds the probability of each region.
    pub masses: Vec<f64>,
    /// Holds Σ weight × log probability over the rows.
    pub log_likelihood: f64,
    /// Holds the largest gradient less one. The fit has converged if and only if this is at most
    /// the tolerance.
    pub gap: f64,
    /// Counts the solver's iterations.
    pub iterations: u64,
}

/// A `Solution` is what a solver finds: masses, some of them zero, on points in curve order.
pub(crate) struct Solution {
    /// Holds a cell on each axis for every point.
    pub points: Points,
    /// Holds the probability of each point.
    pub masses: Vec<f64>,
    /// Holds Σ weight × log probability over the rows.
    pub log_likelihood: f64,
    /// Holds the largest gradient less one.
    pub gap: f64,
    /// Counts the solver's iterations.
    pub iterations: u64,
}

impl Fit {
    /// Returns a point in each region, with its mass, from which to start solving `problem`.
    ///
    /// The self-consistent iteration leaves traces of mass everywhere, which a start can do
    /// without.
    pub(crate) fn as_start(&self, problem: &Problem) -> (Points, Vec<f64>) {
        let kept = || (0..self.masses.len()).filter(|&region| self.masses[region] > 1e-9);
        let points = problem.points_in(&self.regions.select(kept()));
        (points, kept().map(|region| self.masses[region]).collect())
    }
}

impl Solution {
    /// Grows each point into its region, adds the masses within a region, and drops those of zero.
    pub fn into_fit(self, problem: &Problem, support: Support, control: &Control) -> Result<Fit> {
        let axes = self.points.axes();
        let regions = if support == Support::Grid || axes == 1 {
            self.points.map(|axis, cell| problem.cells[axis].spans[cell as usize])
        } else {
            // A point with mass has the highest gradient, so the rows around it meet in a maximal
            // intersection.
            Incidence::new(&problem.rows, &self.points, control)?.intersect(&problem.atoms)
        };
        let mut kept = Vec::new();
        let mut masses = Vec::new();
        for equal in regions.sorted_groups().iter() {
            let mass: f64 = equal.iter().map(|&point| self.masses[point as usize]).sum();
            if mass > 0.0 {
                kept.push(equal[0] as usize);
                masses.push(mass);
            }
        }
        Ok(Fit {
            regions: regions.select(kept),
            masses,
            log_likelihood: self.log_likelihood,
            gap: self.gap,
            iterations: self.iterations,
        })
    }
}
