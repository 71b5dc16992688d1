//! Which rows hold which points, without a rows × points matrix.
//!
//! The points are put in the order of a space-filling curve. A rectangle then holds a few runs of
//! consecutive points, about the square root of their number, and a row is stored as the
//! boundaries of its runs. Sums over a row are differences of prefix sums.

mod curve;
mod gram;
mod search;

use rayon::prelude::*;

pub(crate) use curve::curve_order;
pub(crate) use search::Places;

use crate::table::{Lists, Points};
use crate::{Control, Rectangles, Result, Span};

/// Rows are handled in chunks of this many. It is fixed so that sums round alike on any pool.
const CHUNK: usize = 1024;
/// Passes over fewer runs than this stay on one thread.
const PARALLEL_RUNS: usize = 60_000;

#[derive(Debug)]
pub(crate) struct Incidence {
    points: usize,
    rows: usize,
    runs: usize,
    chunks: Vec<Chunk>,
}

/// Consecutive rows, ordered by their number of runs so that loops over runs are predictable.
#[derive(Debug)]
struct Chunk {
    /// Each row's place in the chunk, and its number of runs.
    rows: Vec<(u32, u32)>,
    runs: Vec<Span>,
}

impl Chunk {
    fn new(found: &Lists<Span>) -> Self {
        let lengths = || found.iter().map(<[Span]>::len);
        let rows = lengths().zip(0..).map(|(length, row)| (length, (row, length as u32)));
        let rows = Lists::bucket(lengths().max().unwrap_or(0) + 1, rows).items;
        let mut runs = Vec::with_capacity(found.items.len());
        rows.iter()
            .for_each(|&(row, _)| found[row as usize].iter().for_each(|&run| runs.push(run)));
        Self { rows, runs }
    }

    fn iter(&self) -> impl Iterator<Item = (usize, &[Span])> + Clone {
        let mut rest = self.runs.as_slice();
        self.rows.iter().map(move |&(row, length)| {
            let runs;
            (runs, rest) = rest.split_at(length as usize);
            (row as usize, runs)
        })
    }
}

impl Incidence {
    /// `points` should be in [`curve_order`], and on one axis they must be.
    pub fn new(rows: &Rectangles, points: &Points, control: &Control) -> Result<Self> {
        let index = search::Index::new(points);
        let chunks = rows.items().par_chunks(CHUNK * rows.axes()).map(|chunk| {
            control.check()?;
            Ok(Chunk::new(&index.runs(chunk)))
        });
        let chunks: Vec<Chunk> = chunks.collect::<Result<_>>()?;
        let runs = chunks.iter().map(|chunk| chunk.runs.len()).sum();
        Ok(Self { points: points.len(), rows: rows.len(), runs, chunks })
    }

    pub fn points(&self) -> usize {
        self.points
    }

    pub fn runs(&self) -> usize {
        self.runs
    }

    /// Each row's number and its runs, in no particular order of the rows.
    pub fn rows(&self) -> impl Iterator<Item = (usize, &[Span])> + Clone {
        let chunks = self.chunks.iter().enumerate();
        chunks.flat_map(|(number, chunk)| {
            chunk.iter().map(move |(row, runs)| (number * CHUNK + row, runs))
        })
    }

    /// For each row, the sum of `values` over its points. Small sums keep their precision.
    pub fn row_sums(&self, values: &[f64]) -> Vec<f64> {
        let prefix = compensated_prefix_sums(values);
        let fill = |(sums, chunk): (&mut [f64], &Chunk)| {
            let prefix = prefix.as_slice();
            for (row, runs) in chunk.iter() {
                let mut sum = [0.0; 2];
                for run in runs {
                    let (start, end) = (prefix[run.start as usize], prefix[run.end as usize]);
                    sum = [sum[0] + (end[0] - start[0]), sum[1] + (end[1] - start[1])];
                }
                sums[row] = sum[0] + sum[1];
            }
        };
        let mut sums = vec![0.0; self.rows];
        if self.runs < PARALLEL_RUNS {
            sums.chunks_mut(CHUNK).zip(&self.chunks).for_each(fill);
        } else {
            sums.par_chunks_mut(CHUNK).zip(&self.chunks).for_each(fill);
        }
        sums
    }

    /// For each point, the sum of `values` over the rows that hold it.
    pub fn point_sums(&self, values: &[f64]) -> Vec<f64> {
        let scatter = |(chunks, values): (&[Chunk], &[f64])| {
            let mut steps = vec![0.0; self.points + 1];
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
        let parts = (self.runs / usize::max(PARALLEL_RUNS / 2, 4 * self.points)).clamp(1, 32);
        let part = self.chunks.len().div_ceil(parts);
        let parts = self.chunks.par_chunks(part).zip(values.par_chunks(part * CHUNK));
        let mut parts: Vec<Vec<f64>> = parts.map(scatter).collect();
        let mut sums = parts.swap_remove(0);
        for part in parts {
            sums.iter_mut().zip(part).for_each(|(sum, step)| *sum += step);
        }
        sums.pop();
        let mut total = 0.0;
        for sum in &mut sums {
            total += *sum;
            *sum = total;
        }
        sums
    }

    /// A number for each point that is equal for points that lie in the same rows, and otherwise
    /// equal with probability 2⁻⁶⁴.
    pub fn signatures(&self) -> Vec<u64> {
        let mut steps = vec![0u64; self.points + 1];
        self.rows().for_each(|(row, runs)| {
            let key = scramble(row as u64);
            for run in runs {
                steps[run.start as usize] = steps[run.start as usize].wrapping_add(key);
                steps[run.end as usize] = steps[run.end as usize].wrapping_sub(key);
            }
        });
        steps.pop();
        for point in 1..steps.len() {
            steps[point] = steps[point].wrapping_add(steps[point - 1]);
        }
        steps
    }

    /// For each point, the intersection of the `spans` of the rows that hold it.
    pub fn intersect(&self, spans: impl Fn(usize) -> Span) -> Vec<Span> {
        // Level k narrows the 2ᵏ points from each position on; two such windows make up a run.
        let mut levels = vec![vec![Span::ALL; self.points]; self.points.ilog2() as usize + 1];
        let narrow = |slot: &mut Span, span| *slot = slot.intersect(span);
        for (row, runs) in self.rows() {
            let span = spans(row);
            for run in runs {
                let level = run.width().ilog2() as usize;
                narrow(&mut levels[level][run.start as usize], span);
                narrow(&mut levels[level][run.end as usize - (1 << level)], span);
            }
        }
        let push_down = |wide: Vec<Span>, mut halves: Vec<Span>, half: usize| {
            for (start, &span) in wide[..=self.points - 2 * half].iter().enumerate() {
                narrow(&mut halves[start], span);
                narrow(&mut halves[start + half], span);
            }
            halves
        };
        let top = levels.pop().expect("there is a level for single points");
        let lower = levels.into_iter().enumerate().rev();
        lower.fold(top, |wide, (level, halves)| push_down(wide, halves, 1 << level))
    }
}

/// The points in a row's runs.
pub(crate) fn members(runs: &[Span]) -> impl Iterator<Item = usize> + Clone {
    runs.iter().flat_map(|run| run.range())
}

/// Each prefix sum as a rounded value and its rounding error (Knuth's two-sum).
fn compensated_prefix_sums(values: &[f64]) -> Vec<[f64; 2]> {
    let (mut sum, mut error) = (0.0, 0.0);
    let sums = values.iter().map(|value| {
        let rounded: f64 = sum + value;
        let added = rounded - sum;
        error += (sum - (rounded - added)) + (value - added);
        sum = rounded;
        [sum, error]
    });
    std::iter::once([0.0; 2]).chain(sums).collect()
}

/// A fixed pseudo-random number for each integer (the SplitMix64 mixer).
pub(crate) fn scramble(number: u64) -> u64 {
    let mut bits = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
