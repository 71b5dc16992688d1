//! This module draws a weighted sample of the rows, whose Hessian approximates that of all rows.
//!
//! A row is a rectangle on two axes, and its *edges* are its four sides. Its *pull* and *curvature*
//! are the first derivative, and minus the second, of its term in the log-likelihood with respect
//! to the mass inside it. A *gap* here is the space between two neighbouring points on one axis.

use rayon::prelude::*;

use super::runs::Runs;
use super::{Form, Incidence, scramble};
use crate::{Control, Result, Span};

/// A sample keeps about this many of the edges that lie between two neighbouring points.
const EDGES_IN_A_GAP: f64 = 48.0;
/// Rows are summed in parts of this many, whatever the number of threads.
const PART: usize = 32_768;

impl Incidence {
    /// Returns a sample of the rows, with each curvature divided by its row's probability of being
    /// drawn. Returns `None` unless there are many rows.
    ///
    /// Close points differ in few rows, so each gap between neighbours gets its part of the sample
    /// however narrow it is. Within a gap, a row's probability is in proportion to its pull.
    pub fn sample(
        &self,
        curvatures: &[f64],
        pulls: &[f64],
        control: &Control,
    ) -> Result<Option<(Self, Vec<f64>)>> {
        let Form::Edges(edges) = &self.form else { return Ok(None) };
        let rows = edges.rows.items().as_chunks::<2>().0;
        let parts = || rows.par_chunks(PART).zip(pulls.par_chunks(PART));
        let totals = |(rows, pulls): (&[[Span; 2]], &[f64])| {
            let mut gaps = vec![[0.0; 2]; edges.points.len() + 1];
            for (row, pull) in rows.iter().zip(pulls) {
                for (axis, span) in row.iter().enumerate() {
                    gaps[span.start as usize][axis] += pull;
                    gaps[span.end as usize][axis] += pull;
                }
            }
            gaps
        };
        let totals: Vec<Vec<[f64; 2]>> = parts().map(totals).collect();
        let rate = |gap: usize, axis: usize| {
            EDGES_IN_A_GAP / totals.iter().map(|part| part[gap][axis]).sum::<f64>()
        };
        let gaps: Vec<[f64; 2]> =
            (0..=edges.points.len()).map(|gap| [rate(gap, 0), rate(gap, 1)]).collect();
        let draw = |row: usize| {
            let rate = |axis: usize| {
                let Span { start, end } = rows[row][axis];
                f64::max(gaps[start as usize][axis], gaps[end as usize][axis])
            };
            let is_piece = row + self.pieces >= self.rows;
            let probability =
                if is_piece { 1.0 } else { (pulls[row] * rate(0).max(rate(1))).min(1.0) };
            let uniform = f64::from((scramble(row as u64) >> 32) as u32) / 2f64.powi(32);
            (uniform < probability).then(|| (row, curvatures[row] / probability))
        };
        let kept = (0..rows.len()).into_par_iter().with_min_len(PART).filter_map(draw);
        let (kept, curvatures): (Vec<usize>, Vec<f64>) = kept.unzip();
        let rows = edges.rows.select(kept);
        let points = &edges.points;
        let sample = if saves_work(rows.len(), self.rows) {
            Self::new(&rows, points, control)?
        } else {
            Self::in_form(Form::Runs(Runs::new(&rows, points, control)?), &rows, points)
        };
        Ok(Some((sample.joining(self.pieces), curvatures)))
    }
}

/// Returns whether `kept` is at most a quarter of `rows`. Such a sample is worth using in place of
/// all the rows for products with the Hessian, and not only for the preconditioner.
pub(crate) fn saves_work(kept: usize, rows: usize) -> bool {
    4 * kept <= rows
}
