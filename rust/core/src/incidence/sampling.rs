//! A sample of many rows whose Hessian is like theirs in every direction.

use super::{Form, Incidence, scramble};
use crate::{Control, Result, Span};

/// A sample keeps about this many of the edges that lie between two neighbouring points.
const EDGES_IN_A_GAP: f64 = 48.0;

impl Incidence {
    /// Where there are many rows: some of them, with curvatures that make up for the others.
    ///
    /// Close points differ in few rows, so each gap between neighbours gets its part of the sample
    /// however narrow it is. Within a gap, a row's chance is in proportion to its pull.
    pub fn sample(
        &self,
        curvatures: &[f64],
        pulls: &[f64],
        control: &Control,
    ) -> Result<Option<(Self, Vec<f64>)>> {
        let Form::Edges(edges) = &self.form else { return Ok(None) };
        let rows = || edges.rows.items().as_chunks::<2>().0.iter().zip(pulls);
        let mut gaps = vec![[0.0; 2]; edges.points.len() + 1];
        for (row, pull) in rows() {
            for (axis, span) in row.iter().enumerate() {
                gaps[span.start as usize][axis] += pull;
                gaps[span.end as usize][axis] += pull;
            }
        }
        gaps.as_flattened_mut().iter_mut().for_each(|gap| *gap = EDGES_IN_A_GAP / *gap);
        let kept = rows().enumerate().filter_map(|(row, ([x, y], pull))| {
            let rate = |span: &Span, axis: usize| {
                f64::max(gaps[span.start as usize][axis], gaps[span.end as usize][axis])
            };
            let is_piece = row + self.pieces >= self.rows;
            let chance = if is_piece { 1.0 } else { (pull * rate(x, 0).max(rate(y, 1))).min(1.0) };
            let draw = (scramble(row as u64) >> 32) as f64 / 2f64.powi(32);
            (draw < chance).then(|| (row, curvatures[row] / chance))
        });
        let (rows, curvatures): (Vec<usize>, Vec<f64>) = kept.unzip();
        let sample = Self::new(&edges.rows.select(rows), &edges.points, control)?;
        Ok(Some((sample.joining(self.pieces), curvatures)))
    }
}
