//! This module maximises the quadratic model of the likelihood while keeping every mass
//! non-negative.
//!
//! The model is slopesᵀ step − ½ stepᵀ H step, where H is the negative Hessian in the points'
//! masses. A point is *free* if its mass is solved for, and is otherwise held at zero. It *enters*
//! when it becomes free, and *leaves* when it ceases to be. The *gap* measures how far the fit is
//! from the maximum, and a *stall* is a solve in which conjugate gradients did not converge.

use super::conjugate::dot;
use super::dense::Dense;
use super::local::Local;
use super::model::{Hessian, Model, Solved, largest_free};
use super::sparse::Sparse;
use crate::{Control, Result};

/// A `Tuning` holds what one step learns for the next.
pub(crate) struct Tuning {
    /// Sets the ridge. H is often singular, so its diagonal is raised by the fraction damping ×
    /// gap, which fades as the solver converges.
    damping: f64,
    /// Counts the solves that conjugate gradients have left unfinished, as very unequal weights can
    /// cause.
    stalls: usize,
}

impl Default for Tuning {
    /// Returns the tuning of a first step.
    fn default() -> Self {
        Self { damping: 0.1, stalls: 0 }
    }
}

/// After s stalls, a dense Cholesky factor replaces conjugate gradients if there are at most this
/// many × ⌊√s⌋ points. By then the stalls have cost as much as a few dense factors.
const RESCUED: usize = 600;
/// Stalls beyond this many are not counted, which bounds the size of a dense factor.
const MOST_STALLS: usize = 64;
/// Points may become free in this many passes. In later passes masses may only leave, which rules
/// out cycling.
const PASSES_WITH_ENTRY: usize = 3;

impl Model<'_> {
    /// Returns a step for each point that gains in the model and leaves no mass negative.
    ///
    /// It chooses how to store H, and raises the damping until pivoting succeeds. If it never does,
    /// the step is zero.
    pub fn maximise(&self, tuning: &mut Tuning, control: &Control) -> Result<Vec<f64>> {
        let diagonal = self.incidence.gram_diagonal(self.curvatures);
        let is_rescued = diagonal.len() <= RESCUED * tuning.stalls.min(MOST_STALLS).isqrt();
        let sparse = if is_rescued { None } else { Sparse::if_suited(self, &diagonal) };
        let mut hessian: Box<dyn Hessian> = match sparse {
            Some(sparse) => Box::new(sparse),
            None if !is_rescued && Local::suits(self.incidence) => {
                Box::new(Local::new(self, control)?)
            }
            None => Box::new(Dense::new(self, control)?),
        };
        let gap = self.gap.min(1.0);
        let mut fraction = f64::max(tuning.damping.max(hessian.least_damping()) * gap, 1e-11);
        // With enough damping the matrix is nearly diagonal, and pivoting cannot fail.
        while fraction < 1e9 {
            let ridge: Vec<f64> = diagonal.iter().map(|entry| fraction * entry).collect();
            let step = self.pivot(hessian.as_mut(), &diagonal, &ridge, tuning, control)?;
            if let Some(step) = step {
                tuning.damping = (fraction / gap / 3.0).min(10.0);
                return Ok(step);
            }
            hessian.forget();
            fraction *= 10.0;
        }
        Ok(vec![0.0; diagonal.len()])
    }

    /// Finds a step by block principal pivoting: it guesses which masses are zero, solves for the
    /// rest, and corrects all wrong guesses at once. Returns `None` if the matrix is singular or
    /// the step gains too little.
    fn pivot(
        &self,
        hessian: &mut dyn Hessian,
        diagonal: &[f64],
        ridge: &[f64],
        tuning: &mut Tuning,
        control: &Control,
    ) -> Result<Option<Vec<f64>>> {
        let points = (0..self.position.len()).filter(|&point| !self.redundant[point]);
        // Removing a mass changes no slope by more than mass × diagonal.
        let negligible = self.tolerance / 100.0;
        let mut free = self.first_free();
        let mut step = vec![0.0; free.len()];
        let mut residual = self.slopes.to_vec();
        let mut pass = 0;
        loop {
            control.check()?;
            let Some(Solved { solution, residual: left_over }) =
                hessian.solve(ridge, &free, &residual, control)?
            else {
                return Ok(None);
            };
            step.iter_mut().zip(solution).for_each(|(step, change)| *step += change);
            let may_enter = pass < PASSES_WITH_ENTRY && points.clone().any(|j| !free[j]);
            let is_current = may_enter || left_over.is_some();
            if let Some(left_over) = left_over {
                if largest_free(&left_over, &free) > self.accuracy() {
                    tuning.stalls += 1;
                }
                residual = left_over;
            } else if may_enter {
                residual = self.residual(hessian, ridge, &step);
            }
            let mut has_left = false;
            let mut has_entered = false;
            for j in points.clone() {
                if free[j] && (self.position[j] + step[j]) * diagonal[j] <= negligible {
                    free[j] = false;
                    step[j] = -self.position[j];
                    has_left = true;
                } else if !free[j] && may_enter && residual[j] > negligible.max(self.gap / 100.0) {
                    free[j] = true;
                    has_entered = true;
                }
            }
            if has_left || !is_current {
                residual = self.residual(hessian, ridge, &step);
            }
            pass += 1;
            if !has_left && !has_entered {
                if !hessian.sharpen() {
                    break;
                }
                residual = self.residual(hessian, ridge, &step);
                pass = PASSES_WITH_ENTRY - 1;
            }
        }
        let gain = (dot(self.slopes, &step) + dot(&residual, &step)) / 2.0;
        // Moving the best single mass gains this much, so demanding a part of it ensures progress.
        let single = |j: usize| {
            let curvature = diagonal[j] + ridge[j];
            let step = f64::max(self.slopes[j] / curvature, -self.position[j]);
            step * (self.slopes[j] - curvature * step / 2.0)
        };
        Ok((gain >= 0.1 * points.map(single).fold(0.0, f64::max)).then_some(step))
    }

    /// Returns the first guess of the free points: those that have mass, or would gain by some.
    fn first_free(&self) -> Vec<bool> {
        let is_free = |j: usize| self.position[j] > 0.0 || self.slopes[j] > 0.0;
        (0..self.position.len()).map(|j| !self.redundant[j] && is_free(j)).collect()
    }

    /// Returns the model's slopes after the step, slopes − (H + ridge) × step.
    fn residual(&self, hessian: &dyn Hessian, ridge: &[f64], step: &[f64]) -> Vec<f64> {
        self.slopes.iter().zip(hessian.times(ridge, step)).map(|(slope, h)| slope - h).collect()
    }
}
