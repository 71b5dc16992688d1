//! This module sums over the rows that hold two points at once. That gives Aᵀ diag(curvatures) A,
//! the negative Hessian of the log-likelihood, where `curvatures` has a value for each row.
//!
//! A is the incidence matrix of rows × points, with 1 where a row's rectangle contains, or *holds*,
//! the point. A *run* is a range of consecutive points that a row holds. The last rows may be the
//! disjoint *pieces* of one union of rectangles, which counts as a single row.

use rayon::prelude::*;

use super::runs::{CHUNK, Runs};
use super::{Incidence, members};
use crate::{Control, Result};

/// A row with at least this curvature is *stiff*. Prefix sums would spread the rounding error of a
/// larger curvature over unrelated points, so such rows are added point by point. They hold little
/// mass, and so few points.
pub(crate) const STIFF: f64 = 1e7;
/// Fewer additions than this stay on one thread.
const PARALLEL_WORK: usize = 50_000;

impl Incidence {
    /// Returns for each point the sum of `curvatures` over the rows that hold it.
    pub fn gram_diagonal(&self, curvatures: &[f64]) -> Vec<f64> {
        let mild: Vec<f64> = curvatures.iter().map(|&c| if c < STIFF { c } else { 0.0 }).collect();
        let mut diagonal = self.point_sums(&mild);
        self.for_stiff_rows(curvatures, |points, c| points.iter().for_each(|&j| diagonal[j] += c));
        diagonal
    }

    /// Returns the matrix whose entry (j, k) is the sum of `curvatures` over the rows that hold
    /// both points. It is points × points in column-major order, and only its lower triangle is
    /// valid.
    pub fn gram(&self, curvatures: &[f64], control: &Control) -> Result<Vec<f64>> {
        let size = self.points.len();
        let runs = self.runs();
        let mut matrix = vec![0.0; size * size];
        let mut parts = Vec::new();
        let mut rest = matrix.as_mut_slice();
        let mut first = 0;
        for end in self.split_columns() {
            parts.push((first, rest.split_off_mut(..(end - first) * size).expect("ends increase")));
            first = end;
        }
        parts.into_par_iter().try_for_each(|(first, columns)| {
            self.add_boundary_pairs(runs, curvatures, first, columns, control)
        })?;
        for column in 1..size {
            let (before, this) = matrix[(column - 1) * size..].split_at_mut(size);
            this[column..size].iter_mut().zip(&before[column..]).for_each(|(sum, b)| *sum += b);
        }
        self.for_stiff_rows(curvatures, |points, curvature| {
            for (place, &column) in points.iter().enumerate() {
                points[place..].iter().for_each(|&k| matrix[column * size + k] += curvature);
            }
        });
        self.link_pieces(curvatures, &mut matrix);
        Ok(matrix)
    }

    /// Adds the union's curvature to each entry (j, k) whose points lie in different pieces of it.
    /// The pairs within one piece are already counted, since each piece is stored as a row.
    fn link_pieces(&self, curvatures: &[f64], matrix: &mut [f64]) {
        if self.pieces < 2 {
            return;
        }
        let pieces: Vec<_> =
            self.runs().rows().filter(|&(row, _)| row + self.pieces >= self.rows).collect();
        for &(one, runs) in &pieces {
            for j in members(runs) {
                let column = &mut matrix[j * self.points.len()..][..self.points.len()];
                let others = pieces.iter().filter(|piece| piece.0 != one).flat_map(|piece| piece.1);
                for run in others.filter(|run| run.start as usize > j) {
                    column[run.range()].iter_mut().for_each(|sum| *sum += curvatures[one]);
                }
            }
        }
    }

    /// Writes the differences between successive columns of the matrix, from column `first` on, for
    /// the rows that are not stiff.
    ///
    /// A row's indicator is a sum of steps at its boundaries, so its outer product is a signed sum
    /// of quadrants {j ≥ a, k < b}, one for each pair of boundaries a < b. This marks their corners
    /// in the columns from `first` on, and sums over k; the caller sums over j.
    fn add_boundary_pairs(
        &self,
        runs: &Runs,
        curvatures: &[f64],
        first: usize,
        columns: &mut [f64],
        control: &Control,
    ) -> Result<()> {
        let size = self.points.len();
        let own_columns = first..first + columns.len() / size;
        for (chunk, curvatures) in runs.chunks.iter().zip(curvatures.chunks(CHUNK)) {
            control.check()?;
            for (row, runs) in chunk.iter().filter(|&(row, _)| curvatures[row] < STIFF) {
                for (place, run) in runs.iter().enumerate() {
                    let curvature = curvatures[row];
                    for (boundary, sign) in
                        [(run.start as usize, curvature), (run.end as usize, -curvature)]
                    {
                        if own_columns.contains(&boundary) {
                            let column = &mut columns[(boundary - first) * size..][..size];
                            // From the run's end this lands above the diagonal, which is not read.
                            column[run.end as usize - 1] += sign;
                            for later in &runs[place + 1..] {
                                column[later.start as usize - 1] -= sign;
                                column[later.end as usize - 1] += sign;
                            }
                        }
                    }
                }
            }
        }
        for (column, diagonal) in columns.chunks_exact_mut(size).zip(first..) {
            let mut sum = 0.0;
            for entry in column[diagonal..].iter_mut().rev() {
                sum += *entry;
                *entry = sum;
            }
        }
        Ok(())
    }

    /// Returns where to cut the columns so that each thread has an equal part of the additions.
    fn split_columns(&self) -> Vec<usize> {
        if rayon::current_num_threads() == 1 {
            return vec![self.points.len()];
        }
        /// The work is estimated from one row in this many.
        const STRIDE: usize = 16;
        let mut work = vec![0; self.points.len()];
        for (_, runs) in self.runs().rows().step_by(STRIDE) {
            for (run, later) in runs.iter().rev().zip(1..) {
                work[run.start as usize] += 4 * later * STRIDE;
            }
        }
        let total: usize = work.iter().sum();
        let parts = rayon::current_num_threads().min(total / PARALLEL_WORK).max(1);
        let mut ends = Vec::new();
        let mut done = 0;
        for (column, work) in work.iter().enumerate() {
            done += work;
            if done * parts > total * (ends.len() + 1) {
                ends.push(column);
            }
        }
        ends.push(self.points.len());
        ends
    }

    /// Visits each stiff row with its points and its curvature.
    fn for_stiff_rows(&self, curvatures: &[f64], mut visit: impl FnMut(&[usize], f64)) {
        if curvatures.iter().any(|&curvature| curvature >= STIFF) {
            self.for_rows(&|row| curvatures[row] >= STIFF, &mut |row, runs| {
                visit(&members(runs).collect::<Vec<_>>(), curvatures[row]);
            });
        }
    }
}
