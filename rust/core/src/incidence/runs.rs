//! This module stores each row, which is a rectangle, as the points inside it. A *run* is a range
//! of consecutively numbered points.
//!
//! The points are in the order of a space-filling curve. Of m points, a rectangle then contains
//! about √m runs, and the sum over a run is a difference of two prefix sums.

use rayon::prelude::*;

use super::{Summand, search};
use crate::table::{Lists, Points};
use crate::{Control, Rectangles, Result, Span};

/// Rows are handled in chunks of this many. It is fixed so that sums round alike on any pool.
pub(super) const CHUNK: usize = 1024;
/// Passes over fewer runs than this stay on one thread.
const PARALLEL_RUNS: usize = 60_000;

/// `Runs` hold for each row the runs of consecutive points inside it.
#[derive(Debug)]
pub(super) struct Runs {
    /// Counts the points.
    points: usize,
    /// Counts the rows.
    rows: usize,
    /// Counts the runs of all rows.
    pub count: usize,
    /// Holds the rows, [`CHUNK`] at a time.
    pub chunks: Vec<Chunk>,
}

/// A `Chunk` holds consecutive rows, ordered by their number of runs so that loops over runs are
/// predictable.
#[derive(Debug)]
pub(super) struct Chunk {
    /// Holds each row's place in the chunk, and its number of runs.
    rows: Vec<(u32, u32)>,
    /// Holds the rows' runs end to end, in the same order.
    runs: Vec<Span>,
}

impl Chunk {
    /// Builds a chunk from a list of runs for each row.
    fn new(row_runs: &Lists<Span>) -> Self {
        let lengths = || row_runs.iter().map(<[Span]>::len);
        let rows = lengths().zip(0..).map(|(length, row)| (length, (row, length as u32)));
        let rows = Lists::bucket(lengths().max().unwrap_or(0) + 1, rows).items;
        let mut runs = Vec::with_capacity(row_runs.items.len());
        rows.iter()
            .for_each(|&(row, _)| row_runs[row as usize].iter().for_each(|&run| runs.push(run)));
        Self { rows, runs }
    }

    /// Iterates over each row's place in the chunk and its runs.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &[Span])> + Clone {
        let mut rest = self.runs.as_slice();
        self.rows.iter().map(move |&(row, length)| {
            let runs;
            (runs, rest) = rest.split_at(length as usize);
            (row as usize, runs)
        })
    }
}

impl Runs {
    /// Finds the runs of every row, in parallel.
    pub fn new(rows: &Rectangles, points: &Points, control: &Control) -> Result<Self> {
        let index = search::Index::new(points);
        let chunks = rows.items().par_chunks(CHUNK * rows.axes()).map(|chunk| {
            control.check()?;
            Ok(Chunk::new(&index.runs(chunk)))
        });
        let chunks: Vec<Chunk> = chunks.collect::<Result<_>>()?;
        let count = chunks.iter().map(|chunk| chunk.runs.len()).sum();
        Ok(Self { points: points.len(), rows: rows.len(), count, chunks })
    }

    /// Finds the runs of every row, for a caller that cannot be interrupted.
    pub fn at_once(rows: &Rectangles, points: &Points) -> Self {
        Self::new(rows, points, &Control::default()).expect("nothing interrupts it")
    }

    /// Iterates over each row's number and its runs, in no particular order within a chunk.
    pub fn rows(&self) -> impl Iterator<Item = (usize, &[Span])> + Clone {
        let chunks = self.chunks.iter().enumerate();
        chunks.flat_map(|(number, chunk)| {
            chunk.iter().map(move |(row, runs)| (number * CHUNK + row, runs))
        })
    }

    /// Returns for each row the sum of `values` over its points, from compensated prefix sums.
    pub fn row_sums(&self, values: &[f64]) -> Vec<f64> {
        let prefix = compensated_prefix_sums(values);
        let fill = |(sums, chunk): (&mut [f64], &Chunk)| {
            let prefix = prefix.as_slice();
            for (row, runs) in chunk.iter() {
                let mut sum = [0.0; 2];
                for run in runs {
                    let start = prefix[run.start as usize];
                    let end = prefix[run.end as usize];
                    sum = [sum[0] + (end[0] - start[0]), sum[1] + (end[1] - start[1])];
                }
                sums[row] = sum[0] + sum[1];
            }
        };
        let mut sums = vec![0.0; self.rows];
        if self.count < PARALLEL_RUNS {
            sums.chunks_mut(CHUNK).zip(&self.chunks).for_each(fill);
        } else {
            sums.par_chunks_mut(CHUNK).zip(&self.chunks).for_each(fill);
        }
        sums
    }

    /// Returns for each point the sum of `values` over the rows that hold it.
    ///
    /// Each run adds a step up at its start and down at its end, and the steps are then
    /// accumulated.
    pub fn point_sums<T: Summand>(&self, values: &[T]) -> Vec<T> {
        let scatter = |(chunks, values): (&[Chunk], &[T])| {
            let mut steps = vec![T::default(); self.points + 1];
            for (chunk, values) in chunks.iter().zip(values.chunks(CHUNK)) {
                for (row, runs) in chunk.iter() {
                    let value = values[row];
                    for run in runs {
                        steps[run.start as usize] += value;
                        steps[run.end as usize] -= value;
                    }
                }
            }
            steps
        };
        let parts = (self.count / usize::max(PARALLEL_RUNS / 2, 4 * self.points)).clamp(1, 32);
        let part = self.chunks.len().div_ceil(parts);
        let parts = self.chunks.par_chunks(part).zip(values.par_chunks(part * CHUNK));
        let mut parts: Vec<Vec<T>> = parts.map(scatter).collect();
        let mut sums = parts.swap_remove(0);
        for part in parts {
            sums.iter_mut().zip(part).for_each(|(sum, step)| *sum += step);
        }
        sums.pop();
        let mut total = T::default();
        for sum in &mut sums {
            total += *sum;
            *sum = total;
        }
        sums
    }
}

/// Returns each prefix sum, beginning with the empty one, as a rounded value and its rounding error
/// (Knuth's two-sum).
fn compensated_prefix_sums(values: &[f64]) -> Vec<[f64; 2]> {
    let mut sum = 0.0;
    let mut error = 0.0;
    let sums = values.iter().map(|value| {
        let rounded: f64 = sum + value;
        let added = rounded - sum;
        error += (sum - (rounded - added)) + (value - added);
        sum = rounded;
        [sum, error]
    });
    std::iter::once([0.0; 2]).chain(sums).collect()
}
