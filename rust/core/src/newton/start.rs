//! This module finds a first set of points that gives every row some mass.
//!
//! A *point* is a location that can carry mass, and a *row* is one observation's rectangle. The
//! log-likelihood is −∞ until every row contains a point with mass.

use super::working::Working;
use crate::cells::Problem;
use crate::incidence::scramble;
use crate::table::Points;
use crate::{Control, Result};

/// Returns a working set in which every row has a positive probability.
///
/// Beginning with `start`, it adds a point inside each of a growing number of the rows that still
/// have none. Ten self-consistent steps then improve the masses.
pub(super) fn reach_every_row<'a>(
    problem: &'a Problem,
    start: Option<(Points, Vec<f64>)>,
    control: &Control,
) -> Result<Working<'a>> {
    let is_warm = start.is_some();
    let (mut points, mut masses) = start.unwrap_or((Points::new(problem.rows.axes()), Vec::new()));
    let mut unreached: Vec<usize> = (0..problem.rows.len()).collect();
    loop {
        control.check()?;
        if !points.is_empty() {
            let mut working = Working::new(problem, &points, &masses, control)?;
            let pulls = working.pulls_of(problem);
            unreached.retain(|&row| pulls[row].is_infinite());
            if unreached.is_empty() {
                for _ in 0..10 {
                    working.rescale();
                }
                return Ok(working);
            }
        }
        let wanted = usize::max(4 * points.len(), 24);
        for &row in unreached.iter().step_by(unreached.len().div_ceil(wanted)) {
            // Anywhere inside will do, but corners would leave the middle of the space empty.
            let mut bits = row as u64;
            points.push(problem.rows[row].iter().map(|span| {
                bits = scramble(bits);
                span.start + (bits % u64::from(span.width())) as u32
            }));
            masses.push(if is_warm { problem.shares[row] } else { 1.0 });
        }
    }
}
