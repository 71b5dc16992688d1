//! Finds the largest gradient over all points, and good points to add, without listing them.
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

/// From this many points on, saving a step is worth more candidates in each.
pub(crate) const LARGE_SUPPORT: usize = 600;

pub(crate) struct Prices {
    /// The largest gradient at any point, less one.
    pub gap: f64,
    /// Points spread over the space whose gradient exceeds the floor, the highest first.
    pub candidates: Points,
}

/// A point, and the gradient there in fixed point.
#[derive(Debug, Clone, Copy)]
struct Peak<P> {
    height: i64,
    at: P,
}

/// What a search for peaks is given.
#[derive(Clone, Copy)]
struct Search<'a> {
    pulls: &'a [i64],
    /// A gradient of one. The highest is at least this, so lower ones need not be found.
    one: i64,
    /// Lower peaks need not be located.
    floor: i64,
    control: &'a Control,
}

/// The highest gradient, and the peaks above the floor.
struct Peaks {
    highest: i64,
    heights: Vec<i64>,
    points: Points,
}

impl Peaks {
    fn new(axes: usize) -> Self {
        Self { highest: 0, heights: Vec::new(), points: Points::new(axes) }
    }

    fn push(&mut self, height: i64, point: impl IntoIterator<Item = u32>) {
        self.heights.push(height);
        self.points.push(point);
    }
}

pub(crate) struct Pricer<'a> {
    rows: &'a Rectangles,
    /// The number of cells on each axis.
    extents: Vec<u32>,
    /// With two axes the sweep is laid out once; with more, anew for each slice.
    plane: Option<Plane>,
    lines: Option<Lines>,
}

/// Exact times on a continuous scale make many rows that are one cell wide and several long. Each
/// needs its own support point, which blocks are too coarse to find.
struct Lines {
    /// For each axis, the share of such rows in each cell.
    at: [Vec<f64>; 2],
    /// The plane with its axes swapped.
    turned: Plane,
}

const MANY_LINES: usize = 100;

impl Lines {
    fn find(rows: &Rectangles, shares: &[f64], extents: &[u32]) -> Option<Self> {
        let at = [0, 1].map(|axis| {
            let mut at = vec![0.0; extents[axis] as usize];
            for (row, share) in rows.iter().zip(shares) {
                if row[axis].width() == 1 && row[1 - axis].width() > 1 {
                    at[row[axis].start as usize] += share;
                }
            }
            at
        });
        let count = at.iter().flatten().filter(|&&share| share > 0.0).count();
        let turned = || Plane::new(rows.column(1).zip(rows.column(0)), [extents[1], extents[0]]);
        (count >= MANY_LINES.max(rows.len() / 50)).then(|| Self { at, turned: turned() })
    }
}

impl<'a> Pricer<'a> {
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

    /// Cuts each axis at quantiles of the support, into a few blocks for each of its points.
    fn block_ends(&self, support: &Points) -> Vec<Vec<u32>> {
        let each = if self.lines.is_none() && support.len() >= LARGE_SUPPORT { 10.0 } else { 5.0 };
        let blocks = (each * support.len() as f64).powf(1.0 / support.axes() as f64) as usize + 2;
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

    fn search_plane(&self, plane: &Plane, search: Search, support: &Points) -> Result<Peaks> {
        let ends = self.block_ends(support);
        let found = plane.sweep(search, &ends[0], &ends[1])?;
        let mut peaks = Peaks { highest: found.highest, ..Peaks::new(2) };
        let Some(lines) = self.lines.as_ref().filter(|_| found.highest > search.floor) else {
            found.summits().for_each(|peak| peaks.push(peak.height, peak.at));
            return Ok(peaks);
        };
        let (upright, level) = rayon::join(
            || plane.match_lines(search, &lines.at[0], &lines.at[1]),
            || lines.turned.match_lines(search, &lines.at[1], &lines.at[0]),
        );
        upright?.into_iter().for_each(|peak| peaks.push(peak.height, peak.at));
        level?.into_iter().for_each(|Peak { height, at: [y, x] }| peaks.push(height, [x, y]));
        for Peak { height, at: [x, y] } in found.summits() {
            if height == found.highest || lines.at[0][x as usize] + lines.at[1][y as usize] == 0.0 {
                peaks.push(height, [x, y]);
            }
        }
        Ok(peaks)
    }
}

/// The pulls as integers, and the power of two that stands for 1. No sum of them overflows.
pub(crate) fn to_fixed_point(pulls: &[f64]) -> (Vec<i64>, f64) {
    // Eight sums, so that the additions overlap.
    let (eights, rest) = pulls.as_chunks::<8>();
    let sums =
        eights.iter().fold([0.0; 8], |sums, next| std::array::from_fn(|k| sums[k] + next[k]));
    let total: f64 = sums.iter().chain(rest).sum();
    let unit = 2f64.powi(61 - total.max(2.0).log2().ceil() as i32);
    let convert = |pull: &f64| {
        // Adding 2⁵² rounds a smaller number and leaves it in the low bits, far faster than a cast.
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

/// One axis needs only prefix sums. Takes the best cell between each two support points.
fn search_line(rows: &Rectangles, cells: u32, search: Search, support: &Points) -> Peaks {
    let mut gradient = vec![0; cells as usize + 1];
    for (span, pull) in rows.items().iter().zip(search.pulls) {
        gradient[span.start as usize] += pull;
        gradient[span.end as usize] -= pull;
    }
    gradient.pop();
    let mut peaks = Peaks::new(1);
    let (mut height, mut first) = (0, 0);
    for end in support.column(0).chain([gradient.len() as u32]) {
        let mut best = Peak { height: 0, at: first };
        for cell in first..end {
            height += gradient[cell as usize];
            if height > best.height {
                best = Peak { height, at: cell };
            }
        }
        peaks.highest = peaks.highest.max(best.height);
        if best.height > search.floor {
            peaks.push(best.height, [best.at]);
        }
        first = end;
    }
    peaks
}
