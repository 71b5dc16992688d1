//! This module finds the highest gradient in each block of a plane, by a sweep along x. A *strip*
//! is the blocks that share a range of x, and a *slab* is the strips that one thread sweeps.
//!
//! A *row* is a rectangle with a number called its *pull*. The *gradient*, or *height*, at a point
//! is the sum of the pulls of the rows that contain it. The *floor* is the height that a point must
//! exceed to be reported. A *line* is a row that is one cell wide, as an exact time makes it.

use rayon::prelude::*;

use super::forest::Forest;
use super::{Peak, Search};
use crate::table::Lists;
use crate::{Result, Span};

/// Each thread should have at least this many corners to pass.
const PARALLEL_CORNERS: usize = 2_000;
/// In `match_lines`, a chosen point lowers the gradient along its y by this share of its height
/// above the floor, if no crossing line lies at that y.
const USED_ELSEWHERE: f64 = 0.05;

/// A `Corner` is where a row's pull starts or stops to count.
#[derive(Debug, Clone, Copy, Default)]
struct Corner {
    /// Holds the cell along y from which the change applies.
    y: u32,
    /// Holds the row's number.
    row: u32,
    /// Holds 1 where the pull is added, and −1 where it is subtracted.
    sign: i32,
}

impl Corner {
    /// Returns the change of the gradient at this corner.
    fn step(&self, pulls: &[i64]) -> i64 {
        pulls[self.row as usize] * i64::from(self.sign)
    }
}

/// A `Plane` holds rows on two axes, laid out for the sweep.
pub(super) struct Plane {
    /// Lists the corners at each x.
    corners: Lists<Corner>,
}

/// A `Sweep` holds what one pass over the plane has found.
pub(super) struct Sweep {
    /// Holds the highest gradient, in fixed point.
    pub highest: i64,
    /// Holds the best point of each block, strip after strip, where it is above the floor.
    strips: Vec<Vec<Option<Peak<[u32; 2]>>>>,
}

impl Plane {
    /// Sorts the corners of the rows by x, on a plane of `width` × `height` cells.
    pub fn new(
        rows: impl Iterator<Item = (Span, Span)> + Clone,
        [width, height]: [u32; 2],
    ) -> Self {
        let corners = rows.zip(0..).flat_map(|((x, y), row)| {
            [(x.start, y.start, 1), (x.start, y.end, -1), (x.end, y.start, -1), (x.end, y.end, 1)]
                .into_iter()
                .filter(move |&(x, y, _)| x < width && y < height)
                .map(move |(x, y, sign)| (x as usize, Corner { y, row, sign }))
        });
        Self { corners: Lists::bucket(width as usize, corners) }
    }

    /// Returns the highest gradient and the best point of each block. The blocks end at `x_ends`
    /// and `y_ends`.
    pub fn sweep(&self, search: Search, x_ends: &[u32], y_ends: &[u32]) -> Result<Sweep> {
        let corners = self.corners.items.len();
        let slabs = rayon::current_num_threads().min(corners / PARALLEL_CORNERS).max(1);
        // Slabs hold whole strips, and about equal numbers of corners.
        let cut = |slab: usize| {
            let is_before =
                |&end: &u32| self.corners.starts[end as usize] * slabs <= corners * slab;
            if slab == 0 { 0 } else { x_ends.partition_point(is_before) }
        };
        let sweep_slab = |slab| {
            let first = cut(slab).checked_sub(1).map_or(0, |strip| x_ends[strip]);
            self.sweep_slab(search, first, &x_ends[cut(slab)..cut(slab + 1)], y_ends)
        };
        let parts: Vec<Sweep> =
            (0..slabs).into_par_iter().map(sweep_slab).collect::<Result<_>>()?;
        Ok(Sweep {
            highest: parts.iter().map(|part| part.highest).max().unwrap_or(0),
            strips: parts.into_iter().flat_map(|part| part.strips).collect(),
        })
    }

    /// Sweeps the strips that end at `x_ends`, of which the earliest begins at the cell `first`.
    fn sweep_slab(
        &self,
        search: Search,
        mut first: u32,
        x_ends: &[u32],
        y_ends: &[u32],
    ) -> Result<Sweep> {
        let earlier = &self.corners.items[..self.corners.starts[first as usize]];
        let mut forest =
            Forest::new(y_ends, earlier.iter().map(|corner| (corner.y, corner.step(search.pulls))));
        let mut sweep = Sweep { highest: 0, strips: Vec::new() };
        for &end in x_ends {
            search.control.check()?;
            let mut records = vec![search.one; y_ends.len()];
            let mut best = vec![None; y_ends.len()];
            let mut slack: i64 = -1;
            for x in (first..end).filter(|&x| !self.corners[x as usize].is_empty()) {
                slack = slack.saturating_sub(self.pass(x, search.pulls, &mut forest));
                if slack < 0 {
                    slack = forest.break_records(&mut records, |forest, block, height| {
                        let peak = || Peak { height, point: [x, forest.locate(block)] };
                        best[block] = (height > search.floor).then(peak);
                    });
                }
            }
            sweep.highest = records.into_iter().fold(sweep.highest, i64::max);
            sweep.strips.push(best);
            first = end;
        }
        Ok(sweep)
    }

    /// Returns a point of high gradient, if there is one above the floor, at each x that has a
    /// line.
    ///
    /// `lines` holds the share of the total weight in the lines at each x, and `crossing` that in
    /// the lines at each y. The highest points would nearly all lie at the same y. So each choice
    /// lowers the gradient at its y for the later lines, by share / (share + crossing share) of its
    /// height above the floor. A heavy crossing line thus attracts many light ones.
    pub fn match_lines(
        &self,
        search: Search,
        lines: &[f64],
        crossing: &[f64],
    ) -> Result<Vec<Peak<[u32; 2]>>> {
        let mut forest = Forest::new(&[crossing.len() as u32], std::iter::empty());
        let mut peaks = Vec::new();
        for (&share, x) in lines.iter().zip(0..) {
            search.control.check()?;
            self.pass(x, search.pulls, &mut forest);
            let height = if share > 0.0 { forest.settle(0) } else { 0 };
            if height > search.floor {
                let y = forest.locate(0);
                peaks.push(Peak { height, point: [x, y] });
                let other = crossing[y as usize];
                let part = if other > 0.0 { share / (share + other) } else { USED_ELSEWHERE };
                let used = (part * (height - search.floor) as f64) as i64;
                forest.add(y, -used);
                forest.add(y + 1, used);
            }
        }
        Ok(peaks)
    }

    /// Moves the sweep on to x, and returns a bound on how far the gradient rose anywhere.
    fn pass(&self, x: u32, pulls: &[i64], forest: &mut Forest) -> i64 {
        let mut rise = 0;
        for corner in &self.corners[x as usize] {
            let step = corner.step(pulls);
            forest.add(corner.y, step);
            rise += step.max(0);
        }
        rise
    }
}

impl Sweep {
    /// Returns each block's best point, unless two or more of the four adjacent blocks have higher
    /// ones.
    pub fn summits(&self) -> impl Iterator<Item = Peak<[u32; 2]>> {
        let peak_of = |x: usize, y: usize| *self.strips.get(x)?.get(y)?;
        let blocks =
            (0..self.strips.len()).flat_map(|x| (0..self.strips[x].len()).map(move |y| (x, y)));
        blocks.filter_map(move |(x, y)| {
            let peak = peak_of(x, y)?;
            let around = [(x.wrapping_sub(1), y), (x + 1, y), (x, y.wrapping_sub(1)), (x, y + 1)];
            let higher = |&(x, y): &(usize, usize)| {
                peak_of(x, y).is_some_and(|other| other.height > peak.height)
            };
            (around.into_iter().filter(higher).count() < 2).then_some(peak)
        })
    }
}
