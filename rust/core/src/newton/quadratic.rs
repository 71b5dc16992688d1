//! Maximises the quadratic model of the likelihood while keeping every mass non-negative.

use super::dense::Dense;
use super::sparse::Sparse;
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
    fn solve(&mut self, ridge: &[f64], free: &[bool], target: &[f64], control: &Control) -> Result<Option<Vec<f64>>>;

    /// Must be called when the ridge changes.
    fn forget(&mut self) {}
}

impl Model<'_> {
    /// A feasible step that gains in the model.
    ///
    /// H is often singular, so its diagonal is raised by the fraction `damping × gap`, which fades
    /// as the solver converges. `damping` adapts, and is carried from one call to the next.
    pub fn maximise(&self, damping: &mut f64, control: &Control) -> Result<Vec<f64>> {
        let diagonal = self.incidence.gram_diagonal(self.curvatures);
        let t0 = std::time::Instant::now();
        let mut hessian: Box<dyn Hessian> = match Sparse::if_suited(self, &diagonal) {
            Some(sparse) => Box::new(sparse),
            None => Box::new(Dense::new(self, control)?),
        };
        if crate::kn!("TRACE", 0.0) > 1.0 { eprintln!("   hessian {:?}", t0.elapsed()); }
        for _ in 0..30 {
            let fraction = f64::max(*damping * self.gap.min(1.0), 1e-11);
            let ridge: Vec<f64> = diagonal.iter().map(|entry| fraction * entry).collect();
            if let Some(step) = self.pivot(hessian.as_mut(), &diagonal, &ridge, control)? {
                *damping = f64::max(*damping / crate::kn!("RELAX", 3.0), crate::kn!("DMIN", 0.01));
                return Ok(step);
            }
            hessian.forget();
            *damping = 10.0 * fraction / self.gap.min(1.0);
        }
        *damping = 1.0;
        Ok(vec![0.0; diagonal.len()])
    }

    /// Block principal pivoting: guesses which masses are zero, solves for the rest, and corrects
    /// all wrong guesses at once. That can cycle, so after a few passes masses only leave.
    fn pivot(&self, hessian: &mut dyn Hessian, diagonal: &[f64], ridge: &[f64], control: &Control) -> Result<Option<Vec<f64>>> {
        let points = 0..self.position.len();
        let negligible = self.tolerance / 100.0;
        let mut free: Vec<bool> =
            points.clone().map(|j| !self.redundant[j] && (self.position[j] > 0.0 || self.slopes[j] > 0.0)).collect();
        let mut step = vec![0.0; free.len()];
        let mut residual = self.slopes.to_vec();
        let trace = crate::kn!("TRACE", 0.0) > 1.0;
        for pass in 0.. {
            control.check()?;
            let t0 = std::time::Instant::now();
            let Some(change) = hessian.solve(ridge, &free, &residual, control)? else { return Ok(None) };
            step.iter_mut().zip(change).for_each(|(step, change)| *step += change);
            let mut leaving = 0;
            let was_free = free.clone();
            let may_enter = pass < crate::kn!("ENTER", 3.0) as usize;
            if may_enter {
                residual = self.residual(hessian, ridge, &step);
            }
            let mut entering = 0;
            for j in points.clone() {
                if free[j] && (self.position[j] + step[j]) * diagonal[j] <= negligible {
                    (free[j], step[j]) = (false, -self.position[j]);
                    leaving += 1;
                } else if !free[j] && may_enter && !self.redundant[j] && residual[j] > f64::max(negligible, self.gap * crate::kn!("EFLOOR", 0.01)) {
                    free[j] = true;
                    entering += 1;
                }
            }
            if leaving > 0 || !may_enter { residual = self.residual(hessian, ridge, &step); }
            if trace { eprintln!("   pass {pass} free {} -{leaving} +{entering} {:?}", was_free.iter().filter(|&&f| f).count(), t0.elapsed()); }
            if leaving + entering == 0 {
                break;
            }
        }
        let gain = (dot(self.slopes, &step) + dot(&residual, &step)) / 2.0;
        // Moving the best single mass gains this much, so demanding a part of it ensures progress.
        let single = |j: usize| {
            let curvature = diagonal[j] + ridge[j];
            let step = f64::max(self.slopes[j] / curvature, -self.position[j]);
            step * (self.slopes[j] - curvature * step / 2.0)
        };
        Ok((gain >= 0.1 * points.filter(|&j| !self.redundant[j]).map(single).fold(0.0, f64::max)).then_some(step))
    }

    /// (H + ridge) × vector, through the rows.
    pub(super) fn hessian_times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        let mut by_row = self.incidence.row_sums(vector);
        by_row.iter_mut().zip(self.curvatures).for_each(|(sum, curvature)| *sum *= curvature);
        let mut product = self.incidence.point_sums(&by_row);
        product.iter_mut().zip(ridge.iter().zip(vector)).for_each(|(sum, (ridge, v))| *sum += ridge * v);
        product
    }

    /// The model's slopes after the step.
    fn residual(&self, hessian: &dyn Hessian, ridge: &[f64], step: &[f64]) -> Vec<f64> {
        self.slopes.iter().zip(hessian.times(ridge, step)).map(|(slope, h)| slope - h).collect()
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
