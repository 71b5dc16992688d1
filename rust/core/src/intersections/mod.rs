//! This module lists maximal intersections: the regions that every row either covers or misses.
//!
//! A *row* is the rectangle in which one observation's times lie. Its sides are ranges of *atoms*:
//! atom 2k is the k-th distinct limit on an axis, and atom 2k + 1 is the gap after it. A *cell* is
//! a maximal intersection of one axis alone. A row's *pull* is its share of the weight divided by
//! its probability, and a region's *gradient* is the sum of the pulls of the rows that cover it.

mod bits;
mod plane;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use crate::cells::{Cells, Problem};
use crate::{Control, Error, Rectangles, Result, Sample, Span, pricing};

/// Returns all maximal intersections of the sample's rows, as spans of atoms, in consecutive parts.
///
/// They are ordered by their upper corners. More than `limit` is an error.
pub fn maximal_intersections(
    sample: &Sample,
    limit: u64,
    control: &Control,
) -> Result<Vec<Rectangles>> {
    if sample.rows.axes() > 2 {
        pricing::check_work(&Problem::new(sample).rows)?;
    }
    search_in_parts(&sample.rows, None, limit, control)
}

/// A `Filter` keeps only the intersections whose gradient is high enough.
#[derive(Clone, Copy)]
pub(crate) struct Filter<'a> {
    /// Holds each row's pull, in fixed point.
    pub pulls: &'a [i64],
    /// Holds the least sum of pulls at which an intersection is kept.
    pub least: i64,
}

/// Returns the rows' maximal intersections that pass the filter. More than `limit` is an error.
pub(crate) fn search(
    rows: &Rectangles,
    filter: Option<Filter>,
    limit: u64,
    control: &Control,
) -> Result<Rectangles> {
    let mut all = Rectangles::new(rows.axes());
    search_in_parts(rows, filter, limit, control)?.iter().for_each(|part| all.append(part));
    Ok(all)
}

/// Returns the result of [`search`] in consecutive parts, by the method that suits the number of
/// axes.
fn search_in_parts(
    rows: &Rectangles,
    filter: Option<Filter>,
    limit: u64,
    control: &Control,
) -> Result<Vec<Rectangles>> {
    let budget = Budget::new(limit, control);
    match rows.axes() {
        1 => {
            let regions = search_line(rows, filter);
            budget.spend(regions.len())?;
            Ok(vec![regions])
        }
        2 => plane::search(rows, filter, &budget),
        axes => {
            let all: Vec<usize> = (0..rows.len()).collect();
            let mut regions = Slicer { rows, filter, budget }.descend(&all, &[])?;
            regions.sort_unstable_by(|a, b| a.iter().map(|s| s.end).cmp(b.iter().map(|s| s.end)));
            Ok(vec![Rectangles::from_items(axes, regions.concat())])
        }
    }
}

/// A `Budget` counts the intersections found on all threads, and stops a search that finds too
/// many.
struct Budget<'a> {
    /// Counts the intersections found so far.
    spent: AtomicU64,
    /// Holds the most that may be found.
    limit: u64,
    /// Lets the caller stop the search.
    control: &'a Control,
}

impl<'a> Budget<'a> {
    /// Returns a budget of which nothing is spent.
    fn new(limit: u64, control: &'a Control) -> Self {
        Self { spent: AtomicU64::new(0), limit, control }
    }

    /// Counts more intersections. Returns an error beyond the limit, or once interrupted.
    fn spend(&self, count: usize) -> Result<()> {
        if self.spent.fetch_add(count as u64, Relaxed) + count as u64 > self.limit {
            return Err(Error::TooLarge { what: "maximal intersections", limit: self.limit });
        }
        self.control.check()
    }
}

/// Returns the cells of a single axis that pass the filter.
fn search_line(rows: &Rectangles, filter: Option<Filter>) -> Rectangles {
    let mut cells = Cells::of(rows.column(0));
    if let Some(filter) = filter {
        let mut steps = vec![0; cells.len() + 1];
        for (span, pull) in rows.column(0).map(|span| cells.inside(span)).zip(filter.pulls) {
            steps[span.start as usize] += pull;
            steps[span.end as usize] -= pull;
        }
        let mut steps = steps.into_iter();
        let mut height = 0;
        cells.spans.retain(|_| {
            height += steps.next().unwrap_or(0);
            height >= filter.least
        });
    }
    Rectangles::from_items(1, cells.spans)
}

/// A `Slicer` searches three or more axes. It fixes a cell on all but the last two, and sweeps the
/// plane that is left.
struct Slicer<'a> {
    /// Holds all the rectangles.
    rows: &'a Rectangles,
    /// Says which intersections to keep.
    filter: Option<Filter<'a>>,
    /// Counts the intersections that are kept.
    budget: Budget<'a>,
}

impl Slicer<'_> {
    /// Returns the maximal intersections within one slice, which fixes a cell on each leading axis.
    ///
    /// `crossing` lists the rows that cover those cells. For each leading axis, `fixed` holds the
    /// atom at which the next cell starts. The recursion fixes one more axis until two are left.
    fn descend(&self, crossing: &[usize], fixed: &[u32]) -> Result<Vec<Vec<Span>>> {
        let axis = fixed.len();
        if axis + 2 == self.rows.axes() {
            return self.sweep(crossing, fixed);
        }
        let cells = Cells::of(crossing.iter().map(|&row| self.rows[row][axis]));
        let slices = cells.spans.par_iter().enumerate().map(|(place, &cell)| {
            let next = cells.spans.get(place + 1).map_or(u32::MAX, |next| next.start);
            let inside = crossing.iter().filter(|&&row| self.rows[row][axis].covers(cell));
            self.descend(&inside.copied().collect::<Vec<_>>(), &[fixed, &[next]].concat())
        });
        Ok(slices.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Finds the maximal intersections on the last two axes within one slice, and returns those
    /// that [`Self::complete`] extends to maximal intersections on all axes.
    fn sweep(&self, crossing: &[usize], fixed: &[u32]) -> Result<Vec<Vec<Span>>> {
        let sides = crossing.iter().flat_map(|&row| &self.rows[row][fixed.len()..]);
        let plane = Rectangles::from_items(2, sides.copied().collect());
        let pulls: Option<Vec<i64>> =
            self.filter.map(|filter| crossing.iter().map(|&row| filter.pulls[row]).collect());
        let filter =
            self.filter.zip(pulls.as_deref()).map(|(filter, pulls)| Filter { pulls, ..filter });
        let mut regions = Vec::new();
        for part in
            plane::search(&plane, filter, &Budget::new(self.budget.limit, self.budget.control))?
        {
            for face in part.iter() {
                let region = self.complete(crossing, fixed, face);
                self.budget.spend(usize::from(region.is_some()))?;
                regions.extend(region);
            }
        }
        Ok(regions)
    }

    /// Extends an intersection within a slice to the sliced axes. Returns `None` unless the result
    /// is maximal and this is the last slice through it, so that each is reported once.
    fn complete(&self, crossing: &[usize], fixed: &[u32], face: &[Span]) -> Option<Vec<Span>> {
        let mut region = [&vec![Span::ALL; fixed.len()], face].concat();
        let mut holders = 0;
        for row in crossing.iter().map(|&row| &self.rows[row]) {
            if row[fixed.len()].covers(face[0]) && row[fixed.len() + 1].covers(face[1]) {
                region.iter_mut().zip(row).for_each(|(side, &span)| *side = side.intersect(span));
                holders += 1;
            }
        }
        let is_last = fixed.iter().zip(&region).all(|(&next, side)| side.end <= next);
        let meets =
            |row: &&[Span]| row.iter().zip(&region).all(|(span, &side)| span.overlaps(side));
        (is_last && self.rows.iter().filter(meets).count() == holders).then_some(region)
    }
}
