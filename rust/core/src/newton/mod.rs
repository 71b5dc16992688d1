//! The default solver: adds the points with a high gradient, takes a Newton step, drops the zeros.

mod dense;
pub(crate) mod quadratic;
mod sparse;
mod start;
mod working;

use crate::cells::Problem;
use crate::fit::{Options, Solution};
use crate::pricing::Pricer;
use crate::table::Points;
use crate::{Control, Result};
use working::Working;

/// `start` may hold any points with positive masses, and need not reach every row.
pub(crate) fn solve(
    problem: &Problem,
    start: Option<(Points, Vec<f64>)>,
    options: &Options,
    control: &Control,
) -> Result<Solution> {
    let pricer = Pricer::new(problem)?;
    let mut working = start::reach_every_row(problem, start, control)?;
    let (mut iterations, mut damping) = (0, crate::kn!("DAMP", 0.1));
    let trace = crate::kn!("TRACE", 0.0) > 0.0;
    let t0 = std::time::Instant::now();
    loop {
        let (mut points, mut masses) = working.support();
        let probabilities = working.probabilities();
        let pulls = problem.pulls(&probabilities);
        let t1 = t0.elapsed();
        let prices = pricer.price(&pulls, &points, options.tolerance / 2.0, control)?;
        let t2 = t0.elapsed();
        if prices.gap <= options.tolerance || iterations == options.max_iterations {
            let probabilities = probabilities.into_owned();
            return Ok(Solution { points, masses, probabilities, gap: prices.gap, iterations });
        }
        control.begin_iteration()?;
        iterations += 1;
        let m = points.len();
        let added = prices.candidates.len().min((crate::kn!("ADD", 0.4) * m as f64) as usize + crate::kn!("ADD0", 40.0) as usize);
        points.append(&prices.candidates.select(0..added));
        masses.resize(points.len(), 0.0);
        working = Working::new(problem, &points, &masses, control)?;
        let t3 = t0.elapsed();
        working.step(&mut damping, prices.gap, options.tolerance, control)?;
        if trace {
            eprintln!("it {iterations} gap {:.1e} m {m} +{added} damp {damping:.1e} price {:?} inc {:?} step {:?}", prices.gap, t2 - t1, t3 - t2, t0.elapsed() - t3);
        }
    }
}
