//! The quadratic model of the likelihood, and what solving it asks of its Hessian.

use crate::incidence::Incidence;
use crate::{Control, Result};

/// slopesᵀ step − ½ stepᵀ H step, where H sums `curvatures` over the rows that hold two points.
pub(crate) struct Model<'a> {
    pub incidence: &'a Incidence,
    pub curvatures: &'a [f64],
    pub slopes: &'a [f64],
    /// The step must leave `position + step` non-negative.
    pub position: &'a [f64],
    /// Points that must stay at zero.
    pub redundant: &'a [bool],
    /// Which rows are a single cell wide on some axis. Empty where there is only one.
    pub thin: &'a [bool],
    /// How far the position is from optimal, and how near it must come.
    pub gap: f64,
    pub tolerance: f64,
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
    ) -> Result<Option<Vec<f64>>>;

    /// Must be called when the ridge changes.
    fn forget(&mut self) {}
}

impl Model<'_> {
    /// (H + ridge) × vector, through the rows.
    pub(super) fn hessian_times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        let mut by_row = self.incidence.row_sums(vector);
        by_row.iter_mut().zip(self.curvatures).for_each(|(sum, curvature)| *sum *= curvature);
        let mut product = self.incidence.point_sums(&by_row);
        product
            .iter_mut()
            .zip(ridge.iter().zip(vector))
            .for_each(|(sum, (ridge, v))| *sum += ridge * v);
        product
    }
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Four sums, so that the additions overlap.
    let (a, a_rest) = a.as_chunks::<4>();
    let (b, b_rest) = b.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (a, b) in a.iter().zip(b) {
        (0..4).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}
