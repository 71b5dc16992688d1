//! This module has the closed form of the maximum for one right-censored time (Kaplan and Meier
//! 1958).
//!
//! It applies whenever each row holds either a single cell, or every cell from some one onwards.
//! That includes life tables, and the fits behind an upper likelihood limit of the survival.
//!
//! A *cell* is one of Turnbull's innermost intervals, and a row *holds* the cells inside its own
//! interval. A row's *share* is its weight over the total weight.

use crate::cells::Problem;
use crate::solution::Solution;
use crate::table::Points;

/// Returns the product-limit estimate, or `None` if the problem is not of that form.
///
/// A cell's hazard is events / (events + survivors), and its mass is that times the survival so
/// far.
pub(super) fn solve(problem: &Problem) -> Option<Solution> {
    if problem.rows.axes() > 1 || problem.pieces > 1 {
        return None;
    }
    let size = problem.cells[0].len();
    if problem.rows.items().iter().any(|span| span.width() > 1 && span.end as usize != size) {
        return None;
    }
    // Each cell sums the shares of the rows whose event is in it, and of those that only reach it.
    let mut events = vec![0.0; size];
    let mut censored = vec![0.0; size];
    for (span, share) in problem.rows.items().iter().zip(&problem.shares) {
        let totals = if span.end as usize == size { &mut censored } else { &mut events };
        totals[span.start as usize] += share;
    }

    // Summing from the end keeps the share that outlives each cell precise where it is small.
    let mut survivors = vec![0.0; size];
    for cell in (1..size).rev() {
        survivors[cell - 1] = survivors[cell] + events[cell] + censored[cell];
    }

    let mut masses = Vec::with_capacity(size);
    let mut survival = 1.0;
    let mut mean_log_likelihood = 0.0;
    for (&events, &survivors) in events.iter().zip(&survivors).take(size - 1) {
        let hazard = events / (events + survivors);
        let complement = survivors / (events + survivors);
        masses.push(survival * hazard);
        survival *= complement;
        if events > 0.0 {
            let log_complement = if hazard < 0.5 { (-hazard).ln_1p() } else { complement.ln() };
            mean_log_likelihood += events * hazard.ln() + survivors * log_complement;
        }
    }
    masses.push(survival);
    Some(Solution {
        points: Points::from_items(1, (0..size as u32).collect()),
        masses,
        log_likelihood: problem.total_weight * mean_log_likelihood,
        gap: 0.0,
        iterations: 0,
    })
}
