//! The quadratic model of the likelihood, and what solving it asks of its Hessian.

use super::conjugate::{conjugate_gradients, largest};
use crate::incidence::Incidence;
use crate::{Control, Result};

pub(super) const LEAST_DAMPING: f64 = 0.01;

/// slopesᵀ step − ½ stepᵀ H step, where H sums `curvatures` over the rows that hold two points.
#[derive(Clone, Copy)]
pub(crate) struct Model<'a> {
    pub incidence: &'a Incidence,
    pub curvatures: &'a [f64],
    /// What each row adds to the slopes of its points.
    pub pulls: &'a [f64],
    pub slopes: &'a [f64],
    /// The step must leave `position + step` non-negative.
    pub position: &'a [f64],
    /// Points that must stay at zero.
    pub redundant: &'a [bool],
    /// Which rows are a single cell wide on some axis. Empty where there is only one.
    pub thin: &'a [bool],
    /// Whether some curvature is so large that it would magnify the rounding of a rough sum.
    pub is_stiff: bool,
    /// How far the position is from optimal, and how near it must come.
    pub gap: f64,
    pub tolerance: f64,
}

/// A solution, and the target less the matrix times it where that came at no cost.
pub(super) struct Solved {
    pub solution: Vec<f64>,
    pub residual: Option<Vec<f64>>,
}

/// H plus a ridge on its diagonal.
pub(super) trait Hessian {
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64>;

    /// Solves on the `free` points, leaving zero at the others. `None` if the matrix is singular.
    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>>;

    /// The least that the ridge may be, as a part of the diagonal times the gap.
    fn least_damping(&self) -> f64 {
        LEAST_DAMPING
    }

    /// Must be called when the ridge changes.
    fn forget(&mut self) {}

    /// Pivoting may begin on a cheaper likeness of H. This goes over to H itself, and says whether
    /// that changed anything.
    fn sharpen(&mut self) -> bool {
        false
    }
}

impl Model<'_> {
    /// (H + ridge) × vector, through the rows.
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

    /// The slope that a solve may leave: small beside the gap, since the step is provisional.
    pub(super) fn accuracy(&self) -> f64 {
        f64::max(self.gap * self.gap.sqrt().clamp(0.01, 0.03), self.tolerance / 10.0)
    }

    /// The solution where no slope is large enough to be worth a preconditioner.
    pub(super) fn already_solved(&self, free: &[bool], target: &[f64]) -> Option<Solved> {
        let solved = || Solved { solution: vec![0.0; free.len()], residual: Some(target.to_vec()) };
        (largest_free(target, free) <= self.accuracy()).then(solved)
    }

    /// Conjugate gradients on the `free` points. `precondition` must ignore the others, and leave
    /// them zero.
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

pub(super) fn largest_free(slopes: &[f64], free: &[bool]) -> f64 {
    largest(slopes.iter().zip(free).map(|(&slope, &free)| if free { slope } else { 0.0 }))
}
