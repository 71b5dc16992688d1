//! This module *prices* the points: it finds the largest gradient among them all, and good points
//! to add to the support, without listing them.
//!
//! A *cell* is a maximal intersection of one axis, and a *point* has a cell on every axis. The
//! *support* is the points that have mass. A row's *pull* is its share of the total weight divided
//! by its probability. A point's *gradient*, or *height*, is the sum of the pulls of the rows that
//! contain it. Moving mass to a point raises the likelihood if its gradient exceeds one.
//!
//! Pulls are rounded once to 62-bit fixed point. Adding a row and later subtracting it is then
//! exact, so no digits are lost in a long sweep, and any split of the work gives the same answer.

mod forest;
mod plane;
mod slices;

use crate::cells::Problem;
use crate::table::Points;
use crate::{Control, Rectangles, Result};
use plane::Plane;
pub(crate) use slices::check_work;

/// From this many support points on, each search offers more candidates, because Newton steps are
/// then so costly that it pays to need fewer.
pub(crate) const LARGE_SUPPORT: usize = 600;

/// `Prices` are the result of one search over all points.
pub(crate) struct Prices {
    /// Holds the largest gradient at any point, less one.
    pub gap: f64,
    /// Holds points spread over the space whose gradient exceeds the floor, the highest first.
    pub candidates: Points,
}

/// A `Peak` is a point at which the gradient is locally highest.
#[derive(Debug, Clone, Copy)]
struct Peak<P> {
    /// Holds the gradient, in fixed point.
    height: i64,
    /// Holds the point's cell on each axis.
    point: P,
}

/// A `Search` holds what a search for peaks is given.
#[derive(Clone, Copy)]
struct Search<'a> {
    /// Holds each row's pull, in fixed point.
    pulls: &'a [i64],
    /// Holds 1 in fixed point. The highest gradient is at least 1, so lower ones need not be found.
    one: i64,
    /// Holds the height that a peak must exceed to be worth locating.
    floor: i64,
    /// Lets the caller stop the search.
    control: &'a Control,
}

/// `Peaks` hold the highest gradient, and the peaks above the floor.
struct Peaks {
    /// Holds the highest gradient, whether or not it is above the floor.
    highest: i64,
    /// Holds the gradient at each peak.
    heights: Vec<i64>,
    /// Holds the point of each peak.
    points: Points,
}

impl Peaks {
    /// Returns an empty list of peaks on this many axes.
    fn new(axes: usize) -> Self {
        Self { highest: 0, heights: Vec::new(), points: Points::new(axes) }
    }

    /// Adds a peak, and leaves `highest` as it is.
    fn push(&mut self, height: i64, point: impl IntoIterator<Item = u32>) {
        self.heights.push(height);
        self.points.push(point);
    }
}

/// A `Pricer` holds the layout of the rows, which all searches of one problem share.
pub(crate) struct Pricer<'a> {
    /// Holds the rows, as spans of cells.
    rows: &'a Rectangles,
    /// Holds the number of cells on each axis.
    extents: Vec<u32>,
    /// Holds the layout of the sweep if there are two axes. With more, each slice has its own.
    plane: Option<Plane>,
    /// Describes the rows that are lines, if there are many.
    lines: Option<Lines>,
}

/// `Lines` describe the rows that are one cell wide and several long. Exact times on a continuous
/// scale make many of them. Each needs its own support point, which blocks are too coarse to find.
struct Lines {
    /// Holds for each axis the share of such rows in each cell.
    shares: [Vec<f64>; 2],
    /// Holds the plane with its axes swapped.
    turned: Plane,
}

/// Lines get a search of their own only if they lie in at least this many cells.
const MANY_LINES: usize = 100;

impl Lines {
    /// Returns the lines among rows on two axes, or `None` if there are few.
    fn find(rows: &Rectangles, shares: &[f64], extents: &[u32]) -> Option<Self> {
        let line_shares = [0, 1].map(|axis| {
            let mut in_cell = vec![0.0; extents[axis] as usize];
            for (row, share) in rows.iter().zip(shares) {
                if row[axis].width() == 1 && row[1 - axis].width() > 1 {
                    in_cell[row[axis].start as usize] += share;
                }
            }
            in_cell
        });
        let count = line_shares.iter().flatten().filter(|&&share| share > 0.0).count();
        let turned = || Plane::new(rows.column(1).zip(rows.column(0)), [extents[1], extents[0]]);
        (count >= MANY_LINES.max(rows.len() / 50))
            .then(|| Self { shares: line_shares, turned: turned() })
    }
}

impl<'a> Pricer<'a> {
    /// Lays out the problem's rows, or returns an error if a search would take too long.
    pub fn new(problem: &'a Problem) -> Result<Self> {
        let rows = &problem.rows;
        check_work(rows)?;
        let extents: Vec<u32> = problem.cells.iter().map(|cells| cells.len() as u32).collect();
        let (plane, lines) = match extents[..] {
            [width, height] => {
                let plane = Plane::new(rows.column(0).zip(rows.column(1)), [width, height]);
                (Some(plane), Lines::find(rows, &problem.shares, &extents))
            }
            _ => (None, None),
        };
        Ok(Self { rows, extents, plane, lines })
    }

    /// Returns the gap, and candidates for the support, given each row's pull.
    ///
    /// Candidates have a gradient above `1 + margin`. Their number grows with the `support`'s.
    pub fn price(
        &self,
        pulls: &[f64],
        support: &Points,
        margin: f64,
        control: &Control,
    ) -> Result<Prices> {
        let (fixed, unit) = to_fixed_point(pulls);
        let floor = ((1.0 + margin) * unit) as i64;
        let search = Search { pulls: &fixed, one: floor.min(unit as i64), floor, control };
        let peaks = match &self.plane {
            Some(plane) => self.search_plane(plane, search, support)?,
            None if self.rows.axes() == 1 => {
                search_line(self.rows, self.extents[0], search, support)
            }
            None => slices::search(self.rows, search, &self.block_ends(support))?,
        };
        let mut order: Vec<usize> = (0..peaks.heights.len()).collect();
        order.sort_by_key(|&peak| -peaks.heights[peak]);
        Ok(Prices {
            gap: f64::max(peaks.highest as f64 / unit - 1.0, 0.0),
            candidates: peaks.points.select(order),
        })
    }

    /// Cuts the space at quantiles of the support, into a few blocks for each of its points.
    /// Returns the cells at which the blocks end on each axis.
    fn block_ends(&self, support: &Points) -> Vec<Vec<u32>> {
        let blocks_per_point =
            if self.lines.is_none() && support.len() >= LARGE_SUPPORT { 10.0 } else { 5.0 };
        let blocks_in_all = blocks_per_point * support.len() as f64;
        let blocks = blocks_in_all.powf(1.0 / support.axes() as f64) as usize + 2;
        let cut = |(axis, &extent)| {
            let mut cells: Vec<u32> = support.column(axis).collect();
            cells.sort_unstable();
            let mut ends: Vec<u32> =
                (1..blocks).map(|block| cells[block * cells.len() / blocks] + 1).collect();
            ends.push(extent);
            ends.dedup();
            ends
        };
        self.extents.iter().enumerate().map(cut).collect()
    }

    /// Returns the peaks of a plane: those of its blocks and, if there are many lines, a good point
    /// on each line.
    fn search_plane(&self, plane: &Plane, search: Search, support: &Points) -> Result<Peaks> {
        let ends = self.block_ends(support);
        let sweep = plane.sweep(search, &ends[0], &ends[1])?;
        let mut peaks = Peaks { highest: sweep.highest, ..Peaks::new(2) };
        let Some(lines) = self.lines.as_ref().filter(|_| sweep.highest > search.floor) else {
            sweep.summits().for_each(|peak| peaks.push(peak.height, peak.point));
            return Ok(peaks);
        };
        let (upright, level) = rayon::join(
            || plane.match_lines(search, &lines.shares[0], &lines.shares[1]),
            || lines.turned.match_lines(search, &lines.shares[1], &lines.shares[0]),
        );
        upright?.into_iter().for_each(|peak| peaks.push(peak.height, peak.point));
        level?.into_iter().for_each(|Peak { height, point: [y, x] }| peaks.push(height, [x, y]));
        for Peak { height, point: [x, y] } in sweep.summits() {
            let share_of_lines = lines.shares[0][x as usize] + lines.shares[1][y as usize];
            if height == sweep.highest || share_of_lines == 0.0 {
                peaks.push(height, [x, y]);
            }
        }
        Ok(peaks)
    }
}

/// Returns the pulls as integers, and the power of two that stands for 1. No sum of them overflows.
pub(crate) fn to_fixed_point(pulls: &[f64]) -> (Vec<i64>, f64) {
    // There are eight sums, so that the additions overlap.
    let (eights, rest) = pulls.as_chunks::<8>();
    let sums =
        eights.iter().fold([0.0; 8], |sums, next| std::array::from_fn(|k| sums[k] + next[k]));
    let total: f64 = sums.iter().chain(rest).sum();
    let unit = 2f64.powi(61 - total.max(2.0).log2().ceil() as i32);
    let convert = |pull: &f64| {
        // Adding 2⁵² rounds a smaller number and leaves it in the low bits, far faster than a cast.
        /// This is 2⁵², from which on floats are whole numbers.
        const SHIFT: f64 = (1u64 << 52) as f64;
        let scaled = pull * unit;
        if scaled < SHIFT {
            ((scaled + SHIFT).to_bits() - SHIFT.to_bits()) as i64
        } else {
            scaled as i64
        }
    };
    (pulls.iter().map(convert).collect(), unit)
}

/// Returns the peaks of a single axis, which are the best cells between each two support points.
/// The gradient there is a prefix sum.
fn search_line(rows: &Rectangles, cells: u32, search: Search, support: &Points) -> Peaks {
    let mut gradient = vec![0; cells as usize + 1];
    for (span, pull) in rows.items().iter().zip(search.pulls) {
        gradient[span.start as usize] += pull;
        gradient[span.end as usize] -= pull;
    }
    gradient.pop();
    let mut peaks = Peaks::new(1);
    let mut height = 0;
    let mut first = 0;
    for end in support.column(0).chain([gradient.len() as u32]) {
        let mut best = Peak { height: 0, point: first };
        for cell in first..end {
            height += gradient[cell as usize];
            if height > best.height {
                best = Peak { height, point: cell };
            }
        }
        peaks.highest = peaks.highest.max(best.height);
        if best.height > search.floor {
            peaks.push(best.height, [best.point]);
        }
        first = end;
    }
    peaks
}
