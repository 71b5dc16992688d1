//! This module finds the points of highest gradient when there are three or more axes.
//!
//! A *row* is a rectangle with a number called its *pull*, and the *gradient* at a point is the sum
//! of the pulls of the rows that contain it. A *slice* fixes a coordinate, or *cell*, on all axes
//! but the last two. The plane that is left is swept as in the case of two axes.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::plane::Plane;
use super::{Peaks, Search};
use crate::cells::Cells;
use crate::{Error, Rectangles, Result};

/// A search may visit rows this many times, which takes about ten seconds.
const MOST_VISITS: u64 = 200_000_000;

/// Returns an error if a search would take too long. A row is visited once in each slice that
/// crosses it.
pub(crate) fn check_work(rows: &Rectangles) -> Result<()> {
    let Some(sliced) = rows.axes().checked_sub(2).filter(|&sliced| sliced > 0) else {
        return Ok(());
    };
    let visits = |row: &[crate::Span]| -> f64 {
        row[..sliced].iter().map(|span| f64::from(span.width())).product()
    };
    if rows.iter().map(visits).sum::<f64>() > MOST_VISITS as f64 {
        return Err(Error::TooLarge { what: "row visits in each search", limit: MOST_VISITS });
    }
    Ok(())
}

/// Returns the best point in each block, where each axis is cut at its `ends`.
pub(super) fn search(rows: &Rectangles, search: Search, ends: &[Vec<u32>]) -> Result<Peaks> {
    let axes = rows.axes();
    let slicer = Slicer { rows, search, ends };
    let all: Vec<usize> = (0..rows.len()).collect();
    let block_peaks = slicer.descend(&all, &[])?;
    let mut peaks = Peaks::new(axes);
    peaks.highest = block_peaks.highest;
    block_peaks.by_block.into_values().for_each(|(height, point)| peaks.push(height, point));
    Ok(peaks)
}

/// A `Slicer` holds what the searches of all slices share.
struct Slicer<'a> {
    /// Holds the rows, as spans of cells.
    rows: &'a Rectangles,
    /// Holds the pulls, and the heights that matter.
    search: Search<'a>,
    /// Holds the cells at which the blocks end on each axis.
    ends: &'a [Vec<u32>],
}

/// `BlockPeaks` hold the highest point of each block, among the slices searched so far.
#[derive(Default)]
struct BlockPeaks {
    /// Holds the highest gradient, in fixed point.
    highest: i64,
    /// Maps a block's index on each axis to its highest gradient and the point that has it.
    by_block: BTreeMap<Vec<u32>, (i64, Vec<u32>)>,
}

impl BlockPeaks {
    /// Keeps the peak if it beats the best so far in the block `key`.
    fn offer(&mut self, key: Vec<u32>, peak: (i64, Vec<u32>)) {
        let best = self.by_block.entry(key).or_default();
        if peak > *best {
            *best = peak;
        }
    }

    /// Combines the results of two sets of slices.
    fn join(mut self, other: Self) -> Self {
        self.highest = self.highest.max(other.highest);
        other.by_block.into_iter().for_each(|(key, peak)| self.offer(key, peak));
        self
    }
}

impl Slicer<'_> {
    /// Searches the slice at the cells `fixed`, which the rows `crossing` cross.
    fn descend(&self, crossing: &[usize], fixed: &[u32]) -> Result<BlockPeaks> {
        let axis = fixed.len();
        let pulls = crossing.iter().map(|&row| self.search.pulls[row]);
        // The gradient reaches one somewhere, so a slice this far below it cannot matter.
        if pulls.clone().sum::<i64>() < self.search.floor / 2 {
            return Ok(BlockPeaks::default());
        }
        if axis + 2 == self.rows.axes() {
            return self.sweep(crossing, fixed, &pulls.collect::<Vec<_>>());
        }
        let cells = Cells::of(crossing.iter().map(|&row| self.rows[row][axis]));
        let slices = cells.spans.par_iter().map(|cell| {
            self.search.control.check()?;
            let inside = crossing.iter().filter(|&&row| self.rows[row][axis].contains(cell.start));
            self.descend(&inside.copied().collect::<Vec<_>>(), &[fixed, &[cell.start]].concat())
        });
        slices.try_reduce(BlockPeaks::default, |a, b| Ok(a.join(b)))
    }

    /// Sweeps the plane of one slice. `pulls` has a value for each of the rows `crossing`.
    fn sweep(&self, crossing: &[usize], fixed: &[u32], pulls: &[i64]) -> Result<BlockPeaks> {
        let axis = fixed.len();
        let sides = crossing.iter().map(|&row| (self.rows[row][axis], self.rows[row][axis + 1]));
        let x_ends = &self.ends[axis];
        let y_ends = &self.ends[axis + 1];
        let plane = Plane::new(sides, [x_ends, y_ends].map(|ends| ends[ends.len() - 1]));
        let sweep = plane.sweep(Search { pulls, ..self.search }, x_ends, y_ends)?;
        let mut block_peaks = BlockPeaks { highest: sweep.highest, ..BlockPeaks::default() };
        for peak in sweep.summits() {
            let point = [fixed, &peak.point].concat();
            let key = point
                .iter()
                .zip(self.ends)
                .map(|(cell, ends)| ends.partition_point(|end| end <= cell) as u32)
                .collect();
            block_peaks.offer(key, (peak.height, point));
        }
        Ok(block_peaks)
    }
}
