//! This module stores rectangles on two axes by their left and right edges. The sum of values over
//! the points in a rectangle then takes a few look-ups during one sweep along x.
//!
//! A *row* is one observation's rectangle, and it *holds* the points inside it. The sum over a row
//! is that over the points left of its right edge, less that for its left edge, both within its
//! range of y. Running sums along y are kept in two levels, so that reading one takes constant
//! time, and adding a point takes about the square root of the number of points.

use rayon::prelude::*;

use super::search::Places;
use super::{MANY_POINTS, Summand};
use crate::table::{Lists, Points};
use crate::{Rectangles, Span};

/// Edges are faster than lists of runs if, for one of these pairs (p, r), there are at least p
/// points and at least r rows for each point.
const SUITED: [(usize, usize); 2] = [(150, 100), (MANY_POINTS, 5)];
/// This many places along y share a coarse sum.
const GROUP: usize = 64;
/// The sweep is cut into slabs of at least this many edges, whatever the number of threads.
const SLAB: usize = 16_384;

/// `Edges` are rows laid out for the sweep. Their cells are replaced by *places*: the number of
/// points before them on their axis.
#[derive(Debug)]
pub(super) struct Edges {
    /// Holds the rows, as spans of places.
    pub rows: Rectangles,
    /// Holds the points, as places.
    pub points: Points,
    /// Lists the edges at each place along x.
    edges: Lists<Edge>,
    /// Says where each row's left and right edges are in that list.
    sides: Vec<[u32; 2]>,
    /// Holds each point's x, y and number, sorted in that order.
    along: Vec<[u32; 3]>,
}

/// An `Edge` is the left or right side of a row.
#[derive(Debug, Clone, Copy, Default)]
struct Edge {
    /// Holds the row's span along y.
    y: Span,
    /// Holds twice the row's number, and one more for its right edge.
    side: u32,
}

impl Edges {
    /// Lays out the rows as edges, or returns `None` where runs would be faster.
    pub fn if_suited(rows: &Rectangles, points: &Points) -> Option<Self> {
        let size = points.len();
        let is_reached =
            |&(least, rows_per_point)| size >= least && rows.len() >= rows_per_point * size;
        if rows.axes() != 2 || !SUITED.iter().any(is_reached) {
            return None;
        }
        let places = [0, 1].map(|axis| <Places>::new(points.column(axis)));
        let place = |(item, &span): (usize, &Span)| places[item % 2].inside(span);
        let placed = rows.items().par_iter().enumerate().with_min_len(SLAB).map(place);
        let rows = Rectangles::from_items(2, placed.collect());
        let points = points.map(|axis, cell| places[axis].before(cell));
        let mut along: Vec<_> =
            points.iter().zip(0..).map(|(point, j)| [point[0], point[1], j]).collect();
        along.sort_unstable();

        let edges = rows.items().as_chunks().0.iter().zip(0..).flat_map(|(&[x, y], row)| {
            [(x.start, 2 * row), (x.end, 2 * row + 1)]
                .map(|(x, side)| (x as usize, Edge { y, side }))
        });
        let edges = Lists::bucket(size + 1, edges);
        let mut sides = vec![[0; 2]; rows.len()];
        for (edge, index) in edges.items.iter().zip(0..) {
            sides.as_flattened_mut()[edge.side as usize] = index;
        }
        Some(Self { rows, points, edges, sides, along })
    }

    /// Returns for each row the sum of `values` over its points, which `finish` turns into a float.
    pub fn row_sums<T: Summand>(&self, values: &[T], finish: impl Fn(T) -> f64 + Sync) -> Vec<f64> {
        let (first, size) = self.slabs();
        let mut lefts = vec![T::default(); self.edges.items.len()];
        lefts[first..].par_chunks_mut(size).enumerate().for_each(|(slab, lefts)| {
            let first = first + slab * size;
            let (before, mut ahead) = self.along.split_at(self.points_left_of(first));
            let mut below = Levels::new(self.along.len());
            before.iter().for_each(|&[_, y, j]| below.fine[y as usize + 1] += values[j as usize]);
            below.accumulate();
            let mut index = first;
            while index < first + lefts.len() {
                while let Some(&[_, y, j]) =
                    ahead.first().filter(|point| self.passing(point) <= index)
                {
                    below.raise_from(y as usize + 1, values[j as usize]);
                    ahead = &ahead[1..];
                }
                let end = ahead.first().map_or(usize::MAX, |point| self.passing(point));
                let end = end.min(first + lefts.len());
                for (left, edge) in
                    lefts[index - first..].iter_mut().zip(&self.edges.items[index..end])
                {
                    *left = below.sum_at(edge.y.end) - below.sum_at(edge.y.start);
                }
                index = end;
            }
        });
        let sum = |&[left, right]: &[u32; 2]| finish(lefts[right as usize] - lefts[left as usize]);
        self.sides.par_iter().with_min_len(SLAB).map(sum).collect()
    }

    /// Returns for each point the sum of `values` over the rows that hold it.
    ///
    /// The sweep runs backwards: each point takes what the edges to its right have left.
    pub fn point_sums<T: Summand>(&self, values: &[T]) -> Vec<T> {
        let (first, size) = self.slabs();
        let sweep = |(slab, mut edges): (usize, &[Edge])| {
            let first = first + slab * size;
            let mut steps = Levels::new(self.along.len());
            let mut sums = vec![T::default(); self.points_left_of(first + edges.len() - 1)];
            let (before, inside) = sums.split_at_mut(self.points_left_of(first));
            let pass = |steps: &mut Levels<T>, edges: &[Edge]| {
                for &Edge { y, side } in edges {
                    let ends = [y.start, y.end];
                    let side = side as usize;
                    steps.step(ends[1 - side % 2], ends[side % 2], values[side / 2]);
                }
            };
            for (sum, point) in inside.iter_mut().zip(&self.along[before.len()..]).rev() {
                let beyond;
                (edges, beyond) = edges.split_at(self.passing(point) - first);
                pass(&mut steps, beyond);
                *sum = steps.total_to(point[1] as usize);
            }
            pass(&mut steps, edges);
            steps.accumulate();
            before
                .iter_mut()
                .zip(&self.along)
                .for_each(|(sum, point)| *sum = steps.sum_at(point[1]));
            sums
        };
        let slabs = self.edges.items[first..].par_chunks(size).enumerate().map(sweep);
        let mut sums = vec![T::default(); self.along.len()];
        for slab in slabs.collect::<Vec<_>>() {
            slab.into_iter()
                .zip(&self.along)
                .for_each(|(sum, point)| sums[point[2] as usize] += sum);
        }
        sums
    }

    /// Returns the first edge that has a point to its left, and the number of edges in a slab.
    fn slabs(&self) -> (usize, usize) {
        (self.edges.starts[1], SLAB.max(8 * self.along.len()))
    }

    /// Returns the index of the first edge to the right of a point.
    fn passing(&self, &[x, ..]: &[u32; 3]) -> usize {
        self.edges.starts[x as usize + 1]
    }

    /// Returns the number of points to the left of the edge with this index.
    fn points_left_of(&self, edge: usize) -> usize {
        self.along.partition_point(|point| self.passing(point) <= edge)
    }
}

/// `Levels` hold a number for each place along y, in a fine and a coarse level. They have two uses.
///
/// - As running sums, the sum at y is `fine[y]` plus the `coarse` entry of the group that y is in.
/// - As steps, `fine[y]` is the increment at y, and `coarse` has each group's total of them.
struct Levels<T> {
    /// Holds an entry for each place.
    fine: Vec<T>,
    /// Holds an entry for each group of places.
    coarse: Vec<T>,
}

impl<T: Summand> Levels<T> {
    /// Returns zeros for the places of this many points.
    fn new(points: usize) -> Self {
        let groups = points / GROUP + 1;
        Self { fine: vec![T::default(); groups * GROUP], coarse: vec![T::default(); groups] }
    }

    /// Turns steps into running sums.
    fn accumulate(&mut self) {
        let mut total = T::default();
        for entry in &mut self.fine {
            total += *entry;
            *entry = total;
        }
        self.coarse.fill(T::default());
    }

    /// Returns the running sum at a place.
    fn sum_at(&self, y: u32) -> T {
        self.fine[y as usize] + self.coarse[y as usize / GROUP]
    }

    /// Adds the value to the running sums from place y on.
    fn raise_from(&mut self, y: usize, value: T) {
        let next = y / GROUP + 1;
        self.fine[y..next * GROUP].iter_mut().for_each(|sum| *sum += value);
        self.coarse[next..].iter_mut().for_each(|sum| *sum += value);
    }

    /// Adds the value to the step at the place `up`, and subtracts it from that at `down`.
    fn step(&mut self, up: u32, down: u32, value: T) {
        self.fine[up as usize] += value;
        self.coarse[up as usize / GROUP] += value;
        self.fine[down as usize] -= value;
        self.coarse[down as usize / GROUP] -= value;
    }

    /// Returns the sum of the steps up to and including place y.
    fn total_to(&self, y: usize) -> T {
        total(&self.coarse[..y / GROUP]) + total(&self.fine[y / GROUP * GROUP..=y])
    }
}

/// Returns the sum of the values.
fn total<T: Summand>(values: &[T]) -> T {
    // There are four sums, so that the additions overlap.
    let (fours, rest) = values.as_chunks::<4>();
    let lanes = fours
        .iter()
        .fold([T::default(); 4], |lanes, next| std::array::from_fn(|k| lanes[k] + next[k]));
    lanes.iter().chain(rest).fold(T::default(), |sum, &value| sum + value)
}
