//! This module finds the maximal intersections of each axis, and restates the rows on them.
//!
//! Atom 2k is the k-th distinct limit on an axis, and atom 2k + 1 is the gap after it. A *span* is
//! a half-open range of atoms or of cells. A *cell* is a maximal intersection of one axis, and a
//! *point* is a choice of one cell on every axis. A row's *share* is its weight over the total
//! weight, and its *probability* is the mass inside it.
//!
//! For a likelihood-ratio limit, a problem has one extra row that is a *union* of disjoint
//! rectangles, which are called its *pieces*.

use crate::table::Points;
use crate::{Rectangles, Sample, Span};

/// `Cells` are the maximal intersections of one axis, or Turnbull's innermost intervals. There is
/// one wherever a start is directly followed by an end.
#[derive(Debug, Clone)]
pub(crate) struct Cells {
    /// Holds the atoms of each cell.
    pub spans: Vec<Span>,
    /// Counts the cells that end at or before each atom.
    ended: Vec<u32>,
}

impl Cells {
    /// Finds the cells of these intervals of atoms.
    pub fn of(intervals: impl Iterator<Item = Span> + Clone) -> Self {
        /// This bit marks an atom at which some interval starts.
        const STARTS: u8 = 1;
        /// This bit marks an atom before which some interval ends.
        const ENDS: u8 = 2;
        let extent = intervals.clone().map(|span| span.end as usize).max().unwrap_or(0);
        let mut marks = vec![0; extent + 1];
        let mut total = 0;
        for span in intervals {
            total += 1;
            marks[span.start as usize] |= STARTS;
            marks[span.end as usize] |= ENDS;
        }
        // This has no branches, since starts and ends alternate unpredictably.
        let mut spans = vec![Span::default(); extent.min(total) + 1];
        let mut count = 0;
        let mut start = 0;
        let mut open = false;
        let ended = marks.iter().zip(0..).map(|(&mark, atom)| {
            let starts = mark & STARTS != 0;
            let ends = mark & ENDS != 0;
            spans[count] = Span::new(start, atom);
            count += usize::from(open & ends);
            open = starts | (open & !ends);
            start = if starts { atom } else { start };
            count as u32
        });
        let ended = ended.collect();
        spans.truncate(count);
        Self { spans, ended }
    }

    /// Returns the number of cells.
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Returns the span of the cells inside an interval, which must be one that they were made
    /// from.
    pub fn inside(&self, interval: Span) -> Span {
        Span::new(self.ended[interval.start as usize], self.ended[interval.end as usize])
    }

    /// Returns the last cell that starts before the interval ends, or else the first.
    pub fn last_reached(&self, interval: Span) -> u32 {
        self.spans.partition_point(|cell| cell.start < interval.end).max(1) as u32 - 1
    }
}

/// A `Problem` is the likelihood in its smallest form: rows that hold the same cells are one row.
#[derive(Debug)]
pub(crate) struct Problem {
    /// Holds the cells of each axis.
    pub cells: Vec<Cells>,
    /// Holds each row as a span of cells on every axis.
    pub rows: Rectangles,
    /// Holds the atoms common to the sample's rows that were merged into each row.
    pub atoms: Rectangles,
    /// Holds each row's part of the total weight.
    pub shares: Vec<f64>,
    /// Holds the sum of the rows' weights.
    pub total_weight: f64,
    /// Says whether each row is a single cell wide on some axis. It is empty with one axis.
    pub thin: Vec<bool>,
    /// Says how many rows at the end are the pieces of the union, or is 0 without a union. Each
    /// piece has the whole union's share and probability.
    pub pieces: usize,
}

/// Smaller shares are raised to this, which keeps 1 / probability² in range. Raising a share can
/// only overstate the gradient, so the test of convergence still holds for the true weights.
const LEAST_SHARE: f64 = 1e-20;

impl Problem {
    /// Restates the sample on its own cells.
    pub fn new(sample: &Sample) -> Self {
        let axes = 0..sample.rows.axes();
        Self::on_cells(sample, axes.map(|axis| Cells::of(sample.rows.column(axis))).collect())
    }

    /// Restates the sample with one more row: the union of disjoint rectangles, which has no weight
    /// yet.
    pub fn with_union(sample: &Sample, union: &Rectangles) -> Self {
        let cells = |axis| Cells::of(sample.rows.column(axis).chain(union.column(axis)));
        let mut problem = Self::on_cells(sample, (0..union.axes()).map(cells).collect());
        problem.rows.append(&union.map(|axis, span| problem.cells[axis].inside(span)));
        problem.atoms.append(union);
        problem.shares.resize(problem.rows.len(), 0.0);
        Self { pieces: union.len(), ..problem }
    }

    /// Gives the union this weight, and rescales the other rows' shares to the new total.
    pub fn weigh_union(&mut self, weight: f64) {
        let first = self.shares.len() - self.pieces;
        let (others, pieces) = self.shares.split_at_mut(first);
        let total = self.total_weight * others.iter().sum::<f64>() + weight;
        others.iter_mut().for_each(|share| *share *= self.total_weight / total);
        pieces.fill(weight / total);
        self.total_weight = total;
    }

    /// Restates the sample on the given cells, and merges the rows that become equal.
    fn on_cells(sample: &Sample, cells: Vec<Cells>) -> Self {
        let axes = sample.rows.axes();
        let unmerged = sample.rows.map(|axis, span| cells[axis].inside(span));
        let numbers = number_distinct(&unmerged);
        let count = numbers.iter().max().map_or(0, |&last| last as usize + 1);
        let mut rows = vec![Span::ALL; count * axes];
        let mut atoms = vec![Span::ALL; count * axes];
        for axis in 0..axes {
            let spans = unmerged.column(axis).zip(sample.rows.column(axis));
            for (&number, (in_cells, in_atoms)) in numbers.iter().zip(spans) {
                let place = number as usize * axes + axis;
                rows[place] = in_cells;
                atoms[place] = atoms[place].intersect(in_atoms);
            }
        }
        let rows = Rectangles::from_items(axes, rows);
        let atoms = Rectangles::from_items(axes, atoms);

        let mut shares = vec![0.0; count];
        numbers
            .iter()
            .zip(sample.row_weights())
            .for_each(|(&number, weight)| shares[number as usize] += weight);
        let total_weight: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share = f64::max(*share / total_weight, LEAST_SHARE));
        let is_thin = |row: &[Span]| row.iter().any(|span| span.width() == 1);
        let thin = if axes > 1 { rows.iter().map(is_thin).collect() } else { Vec::new() };
        Self { cells, rows, atoms, shares, total_weight, thin, pieces: 0 }
    }

    /// Returns a point in each rectangle of atoms, or near it where it holds none.
    pub fn points_in(&self, regions: &Rectangles) -> Points {
        regions.map(|axis, span| self.cells[axis].last_reached(span))
    }
}

/// Numbers the rows from zero, giving equal rows the same number.
///
/// On one axis the sample's order already sorts them by start, so no other sort is needed.
fn number_distinct(rows: &Rectangles) -> Vec<u32> {
    let mut numbers = vec![0; rows.len()];
    if rows.axes() > 1 {
        for (equal, number) in rows.sorted_groups().iter().zip(0..) {
            equal.iter().for_each(|&row| numbers[row as usize] = number);
        }
        return numbers;
    }
    let mut last_ending_at = vec![(u32::MAX, 0); rows.extent(0) + 1];
    let mut count = 0;
    for (span, number) in rows.items().iter().zip(&mut numbers) {
        let last = &mut last_ending_at[span.end as usize];
        let is_new = last.0 != span.start;
        *last = (span.start, if is_new { count } else { last.1 });
        count += u32::from(is_new);
        *number = last.1;
    }
    numbers
}

/// Returns each row's share divided by its probability, which is what it adds to the gradient.
pub(crate) fn pulls(shares: &[f64], probabilities: &[f64]) -> Vec<f64> {
    shares.iter().zip(probabilities).map(|(share, probability)| share / probability).collect()
}

/// Returns Σ share × log probability, the log-likelihood for each unit of weight.
pub(crate) fn mean_log_likelihood(shares: &[f64], probabilities: &[f64]) -> f64 {
    // Rounding can lift a probability of one just above it.
    shares.iter().zip(probabilities).map(|(share, p)| share * p.min(1.0).ln()).sum()
}
