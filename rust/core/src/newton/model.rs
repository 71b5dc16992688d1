//! This module defines the quadratic model of the log-likelihood, and what solving it asks of its
//! Hessian.
//!
//! The variables are the masses, or hazards, at a set of *points*. A row *holds* the points inside
//! its rectangle. A point is *free* if a solve may change its variable. The *ridge* is a positive
//! amount that is added to the diagonal of the negative Hessian H, which may be singular. The *gap*
//! is the largest violation of the conditions for a maximum.

use super::conjugate::{conjugate_gradients, largest};
use crate::incidence::Incidence;
use crate::{Control, Result};

/// By default, the ridge is at least this part of the diagonal times the gap.
pub(super) const LEAST_DAMPING: f64 = 0.01;

/// A `Model` approximates the gain of a step by slopesᵀ step − ½ stepᵀ H step.
///
/// H is the negative Hessian. Its entry (j, k) sums `curvatures` over the rows that hold both
/// points.
#[derive(Clone, Copy)]
pub(crate) struct Model<'a> {
    /// Says which rows hold which points.
    pub incidence: &'a Incidence,
    /// Holds for each row the negative second derivative of its term in the log-likelihood.
    pub curvatures: &'a [f64],
    /// Holds what each row adds to the slopes of its points.
    pub pulls: &'a [f64],
    /// Holds the objective's first derivative at each point.
    pub slopes: &'a [f64],
    /// Holds each point's present mass or hazard. The step must leave `position + step`
    /// non-negative.
    pub position: &'a [f64],
    /// Marks the points that must stay at zero.
    pub redundant: &'a [bool],
    /// Marks the rows that are a single cell wide on some axis. It is empty with one axis.
    pub thin: &'a [bool],
    /// Says whether some curvature is so large that it would magnify the rounding of a rough sum.
    pub is_stiff: bool,
    /// Says how far the position is from optimal.
    pub gap: f64,
    /// Holds the gap at which the solver will stop.
    pub tolerance: f64,
}

/// A `Solved` is the result of one linear system.
pub(super) struct Solved {
    /// Holds the solution, which is zero at the points that are not free.
    pub solution: Vec<f64>,
    /// Holds the target less the matrix times the solution, where that came at no cost.
    pub residual: Option<Vec<f64>>,
}

/// A `Hessian` multiplies and solves with H plus a ridge on its diagonal. Every slice has a value
/// for each point.
pub(super) trait Hessian {
    /// Returns (H + ridge) × vector.
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64>;

    /// Solves (H + ridge) x = `target` on the `free` points, leaving zero at the others. Returns
    /// `None` if the matrix is singular.
    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>>;

    /// Returns the least that the ridge may be, as a part of the diagonal times the gap.
    fn least_damping(&self) -> f64 {
        LEAST_DAMPING
    }

    /// Discards any factor. It must be called when the ridge changes.
    fn forget(&mut self) {}

    /// Switches from a cheap approximation of H, if one is in use, to H itself. Returns whether it
    /// switched.
    fn sharpen(&mut self) -> bool {
        false
    }
}

impl Model<'_> {
    /// Returns (H + ridge) × vector, by summing through the rows.
    pub(super) fn hessian_times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        let sums = if self.is_stiff { Incidence::row_sums } else { Incidence::rough_row_sums };
        let mut by_row = sums(self.incidence, vector);
        by_row.iter_mut().zip(self.curvatures).for_each(|(sum, curvature)| *sum *= curvature);
        let mut product = self.incidence.point_sums(&by_row);
        product
            .iter_mut()
            .zip(ridge.iter().zip(vector))
            .for_each(|(sum, (ridge, v))| *sum += ridge * v);
        product
    }

    /// Returns the tolerance for the entries of a linear solve's residual. It need only be small
    /// beside the gap, since later Newton steps correct what is left.
    pub(super) fn accuracy(&self) -> f64 {
        f64::max(self.gap * self.gap.sqrt().clamp(0.01, 0.03), self.tolerance / 10.0)
    }

    /// Returns the solution zero if `target` is already within [`Self::accuracy`] at every free
    /// point, and otherwise `None`. That saves building a preconditioner.
    pub(super) fn already_solved(&self, free: &[bool], target: &[f64]) -> Option<Solved> {
        let solved = || Solved { solution: vec![0.0; free.len()], residual: Some(target.to_vec()) };
        (largest_free(target, free) <= self.accuracy()).then(solved)
    }

    /// Solves on the `free` points by conjugate gradients. `precondition` must ignore the others,
    /// and leave them zero.
    pub(super) fn solve_on(
        &self,
        free: &[bool],
        times: impl Fn(&[f64]) -> Vec<f64>,
        target: &[f64],
        precondition: impl FnMut(&[f64]) -> Result<Vec<f64>>,
        control: &Control,
    ) -> Result<Solved> {
        let is_small = |slopes: &[f64]| largest_free(slopes, free) <= self.accuracy();
        let (solution, residual) =
            conjugate_gradients(times, target.to_vec(), precondition, is_small, control)?;
        Ok(Solved { solution, residual: Some(residual) })
    }
}

/// Returns the largest absolute slope among the free points.
pub(super) fn largest_free(slopes: &[f64], free: &[bool]) -> f64 {
    largest(slopes.iter().zip(free).map(|(&slope, &free)| if free { slope } else { 0.0 }))
}
