//! This module runs Turnbull's self-consistent iteration on weighted rows, which is equation (3.4)
//! of Wong and Yu (2006).
//!
//! Each candidate region j has a mass sⱼ, and is represented by one *point* inside it. Its
//! *gradient* dⱼ is Σ (row's share of the weight) / (row's probability) over the rows that contain
//! it. The *gap* is the largest gradient less one, which is zero at the maximum.

use crate::cells::{Problem, mean_log_likelihood, pulls};
use crate::incidence::{Incidence, curve_order};
use crate::intersections::search;
use crate::solution::Solution;
use crate::table::Points;
use crate::{Control, Error, Options, Result, Support};

/// The iteration holds every candidate region in memory, and refuses more than this many.
const MOST_REGIONS: u64 = 5_000_000;
/// The iteration holds the runs of regions inside each row, and refuses more than this many in all.
const MOST_RUNS: u64 = 500_000_000;

/// Maximises the likelihood by multiplying each mass by its gradient, sⱼ ← sⱼ dⱼ, until the gap is
/// within the tolerance or the iterations run out.
pub(crate) fn solve(problem: &Problem, options: &Options, control: &Control) -> Result<Solution> {
    let points = match options.support {
        Support::Maximal => {
            search(&problem.rows, None, MOST_REGIONS, control)?.map(|_, span| span.start)
        }
        Support::Grid => grid(problem)?,
    };
    let points = points.select(curve_order(&points));
    check_size(problem, &points, control)?;
    let incidence = Incidence::new(&problem.rows, &points, control)?;

    // The masses start equal, but none is on a grid point that no row holds.
    let holders: Vec<f64> = incidence.point_sums(&vec![1.0; problem.rows.len()]);
    let held = holders.iter().filter(|&&rows| rows > 0.0).count() as f64;
    let mut masses: Vec<f64> = holders.iter().map(|rows| rows.min(1.0) / held).collect();
    let mut iterations = 0;
    loop {
        let probabilities = incidence.row_sums(&masses);
        let gradient = incidence.point_sums(&pulls(&problem.shares, &probabilities));
        // The points include one in every maximal intersection, so this is the true gap.
        let gap = gradient.iter().copied().fold(1.0, f64::max) - 1.0;
        if gap <= options.tolerance || iterations == options.max_iterations {
            let log_likelihood =
                problem.total_weight * mean_log_likelihood(&problem.shares, &probabilities);
            return Ok(Solution { points, masses, log_likelihood, gap, iterations });
        }
        control.begin_iteration()?;
        iterations += 1;
        for (mass, gradient) in masses.iter_mut().zip(gradient) {
            // The floors keep rounding from emptying a row, and subnormal numbers are slow.
            *mass = if *mass > 1e-200 { *mass * gradient.max(1e-9) } else { 0.0 };
        }
    }
}

/// Returns every product of the axes' cells, or an error if there are too many.
fn grid(problem: &Problem) -> Result<Points> {
    let sizes = || problem.cells.iter().map(|cells| cells.len() as u64);
    let count = sizes().fold(1, u64::saturating_mul);
    if count > MOST_REGIONS {
        return Err(Error::TooLarge { what: "grid cells", limit: MOST_REGIONS });
    }
    let mut points = Points::new(problem.cells.len());
    for mut number in 0..count {
        points.push(sizes().map(|size| {
            let cell = number % size;
            number /= size;
            cell as u32
        }));
    }
    Ok(points)
}

/// Returns an error if the incidence would be too large, judging by a hundredth of the rows.
fn check_size(problem: &Problem, points: &Points, control: &Control) -> Result<()> {
    /// One row in this many is examined.
    const STRIDE: usize = 100;
    let some = problem.rows.select((0..problem.rows.len()).step_by(STRIDE));
    if (Incidence::new(&some, points, control)?.cost() * STRIDE) as u64 > MOST_RUNS {
        return Err(Error::TooLarge { what: "links between rows and regions", limit: MOST_RUNS });
    }
    Ok(())
}
