//! This module stores rows on a plane of few cells, as whole years give. A sum over a row takes
//! four look-ups in a table of running sums.
//!
//! A *row* is one observation's rectangle, a *cell* is an integer coordinate on one axis, and a
//! *point* has a cell on both. A row *holds* the points inside it.

use super::Summand;
use super::exact::{to_float, to_integers};
use super::runs::Runs;
use crate::table::Points;
use crate::{Rectangles, Span};

/// The table may have this many entries for each row, so that a pass over it costs no more than one
/// over the rows.
const ENTRIES_FOR_A_ROW: usize = 2;
/// Beyond this many entries, the table leaves the processor's cache.
const MOST_ENTRIES: usize = 1 << 16;

/// A `Lattice` holds the rows as corners in a table, whose entry (x, y) stands for the cells before
/// x and before y.
#[derive(Debug)]
pub(super) struct Lattice {
    /// Holds the entries at each row's corners, from the lowest to the highest.
    corners: Vec<[u16; 4]>,
    /// Holds the points.
    points: Points,
    /// Counts the table's entries along x.
    width: usize,
    /// Counts the table's entries along y.
    height: usize,
}

impl Lattice {
    /// Lays out the rows on a table, or returns `None` unless there are two axes and few cells.
    pub fn if_small(rows: &Rectangles, points: &Points) -> Option<Self> {
        if rows.axes() != 2 {
            return None;
        }
        let [width, height] = [0, 1].map(|axis| {
            points.column(axis).map(|cell| cell as usize + 1).fold(rows.extent(axis), usize::max)
                + 1
        });
        if width * height > MOST_ENTRIES.min(ENTRIES_FOR_A_ROW * rows.len()) {
            return None;
        }
        let corners = rows.items().as_chunks().0.iter().map(|[x, y]| {
            [(x.start, y.start), (x.start, y.end), (x.end, y.start), (x.end, y.end)]
                .map(|(x, y)| (x as usize * height + y as usize) as u16)
        });
        Some(Self { corners: corners.collect(), points: points.clone(), width, height })
    }

    /// Returns the same rows as runs of points.
    pub fn runs(&self) -> Runs {
        let height = self.height as u32;
        let sides = self.corners.iter().flat_map(|corners| {
            let [low, .., high] = corners.map(u32::from);
            [Span::new(low / height, high / height), Span::new(low % height, high % height)]
        });
        Runs::at_once(&Rectangles::from_items(2, sides.collect()), &self.points)
    }

    /// Returns for each row the sum of `values` over its points, by inclusion and exclusion of its
    /// corners in fixed point.
    pub fn row_sums(&self, values: &[f64]) -> Vec<f64> {
        let (values, step) = to_integers(values);
        let mut table = vec![0; self.width * self.height];
        for (point, value) in self.points.iter().zip(values) {
            table[self.entry(point[0] + 1, point[1] + 1)] += value;
        }
        self.accumulate(&mut table);
        let sum = |[a, b, c, d]: [usize; 4]| to_float(table[a] - table[b] - table[c] + table[d]);
        self.corners().map(|corners| step * sum(corners)).collect()
    }

    /// Returns for each point the sum of `values` over the rows that hold it.
    pub fn point_sums<T: Summand>(&self, values: &[T]) -> Vec<T> {
        let mut table = vec![T::default(); self.width * self.height];
        for ([a, b, c, d], &value) in self.corners().zip(values) {
            table[a] += value;
            table[b] -= value;
            table[c] -= value;
            table[d] += value;
        }
        self.accumulate(&mut table);
        self.points.iter().map(|point| table[self.entry(point[0], point[1])]).collect()
    }

    /// Returns the index of entry (x, y) in the flat table.
    fn entry(&self, x: u32, y: u32) -> usize {
        x as usize * self.height + y as usize
    }

    /// Iterates over the indices of each row's four corners.
    fn corners(&self) -> impl Iterator<Item = [usize; 4]> {
        self.corners.iter().map(|corners| corners.map(usize::from))
    }

    /// Replaces each entry by the sum of those up to it on both axes.
    fn accumulate<T: Summand>(&self, table: &mut [T]) {
        let mut sums = vec![T::default(); self.height];
        for column in table.chunks_exact_mut(self.height) {
            let mut running = T::default();
            for (entry, sum) in column.iter_mut().zip(&mut sums) {
                running += *entry;
                *sum += running;
                *entry = *sum;
            }
        }
    }
}
