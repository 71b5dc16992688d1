//! Three or more axes: fixes a cell on all but the last two, and sweeps the plane that is left.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::plane::Plane;
use super::{Peaks, Search};
use crate::cells::Cells;
use crate::{Error, Rectangles, Result};

/// About ten seconds for each iteration.
const MOST_VISITS: u64 = 200_000_000;

/// A row is visited once in each slice that crosses it.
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

/// The best point in each block, where each axis is cut at its `ends`.
pub(super) fn search(rows: &Rectangles, search: Search, ends: &[Vec<u32>]) -> Result<Peaks> {
    let axes = rows.axes();
    let slicer = Slicer { rows, search, ends };
    let all: Vec<usize> = (0..rows.len()).collect();
    let found = slicer.descend(&all, &[])?;
    let mut peaks = Peaks::new(axes);
    peaks.highest = found.highest;
    found.by_block.into_values().for_each(|(height, point)| peaks.push(height, point));
    Ok(peaks)
}

struct Slicer<'a> {
    rows: &'a Rectangles,
    search: Search<'a>,
    ends: &'a [Vec<u32>],
}

#[derive(Default)]
struct Found {
    highest: i64,
    by_block: BTreeMap<Vec<u32>, (i64, Vec<u32>)>,
}

impl Found {
    fn offer(&mut self, key: Vec<u32>, peak: (i64, Vec<u32>)) {
        let best = self.by_block.entry(key).or_default();
        if peak > *best {
            *best = peak;
        }
    }

    fn join(mut self, other: Self) -> Self {
        self.highest = self.highest.max(other.highest);
        other.by_block.into_iter().for_each(|(key, peak)| self.offer(key, peak));
        self
    }
}

impl Slicer<'_> {
    /// Searches the slice at the cells `fixed`, which the rows `crossing` cross.
    fn descend(&self, crossing: &[usize], fixed: &[u32]) -> Result<Found> {
        let axis = fixed.len();
        let pulls = crossing.iter().map(|&row| self.search.pulls[row]);
        // The gradient reaches one somewhere, so a slice this far below it cannot matter.
        if pulls.clone().sum::<i64>() < self.search.floor / 2 {
            return Ok(Found::default());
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
        slices.try_reduce(Found::default, |a, b| Ok(a.join(b)))
    }

    fn sweep(&self, crossing: &[usize], fixed: &[u32], pulls: &[i64]) -> Result<Found> {
        let axis = fixed.len();
        let sides = crossing.iter().map(|&row| (self.rows[row][axis], self.rows[row][axis + 1]));
        let (x_ends, y_ends) = (&self.ends[axis], &self.ends[axis + 1]);
        let plane = Plane::new(sides, [x_ends, y_ends].map(|ends| ends[ends.len() - 1]));
        let sweep = plane.sweep(Search { pulls, ..self.search }, x_ends, y_ends)?;
        let mut found = Found { highest: sweep.highest, ..Found::default() };
        for peak in sweep.summits() {
            let point = [fixed, &peak.at].concat();
            let key = point
                .iter()
                .zip(self.ends)
                .map(|(cell, ends)| ends.partition_point(|end| end <= cell) as u32)
                .collect();
            found.offer(key, (peak.height, point));
        }
        Ok(found)
    }
}
