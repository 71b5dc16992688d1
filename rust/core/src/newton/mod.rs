//! This module is the default solver. Each iteration adds the points with a high gradient to the
//! support, takes a Newton step on their masses, and drops those whose mass is zero.
//!
//! A *point* is a location that can carry mass, and the *support* is the points that do. A row's
//! *share* is its weight over the total weight, and its *probability* is the mass inside it. A
//! point's *gradient* is Σ share / probability over the rows that contain it. The *gap* is the
//! largest gradient less one, which is zero at the maximum.

pub(crate) mod conjugate;
mod dense;
mod laplacian;
mod local;
pub(crate) mod model;
mod network;
pub(crate) mod pivoting;
mod product_limit;
mod sparse;
pub(crate) mod stall;
mod start;
mod working;

use crate::cells::Problem;
use crate::pricing::{LARGE_SUPPORT, Pricer, Prices};
use crate::solution::Solution;
use crate::table::Points;
use crate::{Control, Options, Result};
use pivoting::Tuning;
use stall::{Stall, gradient_rounding};
use working::Working;

/// Maximises Σ share × log probability over all distributions.
///
/// `start` may hold any points with positive masses, even if some rows contain none of them.
///
/// The solver stops when the gap is within the tolerance. It stops earlier if the iterations run
/// out, or if rounding allows no smaller gap.
pub(crate) fn solve(
    problem: &Problem,
    start: Option<(Points, Vec<f64>)>,
    options: &Options,
    control: &Control,
) -> Result<Solution> {
    if let Some(solution) = product_limit::solve(problem) {
        return Ok(solution);
    }
    let pricer = Pricer::new(problem)?;
    let mut working = start::reach_every_row(problem, start, control)?;
    let mut iterations = 0;
    let mut tuning = Tuning::default();
    let mut stall = Stall::new();
    loop {
        let (mut points, mut masses) = working.support();
        let pulls = working.pulls_of(problem);
        let Prices { gap, candidates } =
            pricer.price(&pulls, &points, options.tolerance / 2.0, control)?;
        let has_stalled = stall.is_reached(gap, || gradient_rounding(&pulls));
        if gap <= options.tolerance || has_stalled || iterations == options.max_iterations {
            if working.drop_traces() {
                continue;
            }
            let log_likelihood = problem.total_weight * working.mean_log_likelihood();
            return Ok(Solution { points, masses, log_likelihood, gap, iterations });
        }
        control.begin_iteration()?;
        iterations += 1;
        // A small step costs the cube of the number of points, so only the best are added.
        let is_large = points.axes() > 1 && points.len() >= LARGE_SUPPORT;
        let most = if is_large { 2 * points.len() } else { 40 + 2 * points.len() / 5 };
        let added = candidates.len().min(most);
        points.append(&candidates.select(0..added));
        masses.resize(points.len(), 0.0);
        working = Working::new(problem, &points, &masses, control)?;
        working.step(&mut tuning, gap, options.tolerance, control)?;
    }
}
