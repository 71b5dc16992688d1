//! The quadratic model of the likelihood, and what solving it asks of its Hessian.

use crate::incidence::Incidence;
use crate::{Control, Result};

/// An unfinished solve still gains, and the next round goes on from it.
const MOST_STEPS: usize = 500;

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

/// A solution, and the matrix times it where that came at no cost.
pub(super) struct Solved {
    pub solution: Vec<f64>,
    pub product: Option<Vec<f64>>,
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

    /// Stops once no slope is left that is large beside the gap, since the step is provisional.
    pub(super) fn conjugate_gradients(
        &self,
        times: &dyn Fn(&[f64]) -> Vec<f64>,
        free: &[bool],
        target: &[f64],
        mut precondition: impl FnMut(&[f64]) -> Vec<f64>,
        control: &Control,
    ) -> Result<Solved> {
        let gap = self.gap;
        let accuracy = f64::max(gap * gap.sqrt().clamp(0.01, 0.03), self.tolerance / 10.0);
        let (mut solution, mut total) = (vec![0.0; free.len()], vec![0.0; free.len()]);
        let on_free = |j: usize, value: f64| if free[j] { value } else { 0.0 };
        let mut residual: Vec<f64> = (0..free.len()).map(|j| on_free(j, target[j])).collect();
        let (mut direction, mut previous) = (vec![0.0; free.len()], f64::INFINITY);
        for _ in 0..MOST_STEPS {
            control.check()?;
            if residual.iter().all(|slope| slope.abs() <= accuracy) {
                break;
            }
            let preconditioned = precondition(&residual);
            let norm = dot(&residual, &preconditioned);
            let kept = norm / std::mem::replace(&mut previous, norm);
            direction.iter_mut().zip(preconditioned).for_each(|(d, z)| *d = z + kept * *d);
            let product = times(&direction);
            let length = norm / dot(&direction, &product);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            for j in 0..free.len() {
                solution[j] += length * direction[j];
                total[j] += length * product[j];
                residual[j] -= on_free(j, length * product[j]);
            }
        }
        Ok(Solved { solution, product: Some(total) })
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
