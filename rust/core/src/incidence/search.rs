//! This module finds the runs of points that lie in a rectangle.
//!
//! A *row* is such a rectangle, and a *run* is a range of consecutively numbered points. A *cell*
//! is an integer coordinate on one axis, and its *place* is the number of points with a lower cell.
//! `boundaries` lists the start and the end of each run in turn.

use crate::table::{Lists, Points};
use crate::{Rectangles, Span};

/// A leaf of the tree has this many points, one for each bit of a word.
const LEAF: usize = u64::BITS as usize;
/// If a row's range on some axis covers at most this many points, they are tested one by one.
const NARROW: u32 = 12;

/// An `Index` arranges points so that those inside a rectangle are found quickly.
pub(super) struct Index {
    /// Turns each axis's cells into places among the points.
    places: Vec<Places>,
    /// Holds a search tree over the points' places. One axis needs none.
    tree: Option<Tree>,
}

impl Index {
    /// Builds the index of points that are in curve order.
    pub fn new(points: &Points) -> Self {
        let places: Vec<Places> =
            (0..points.axes()).map(|axis| Places::new(points.column(axis))).collect();
        let tree = (points.axes() > 1)
            .then(|| Tree::new(points.map(|axis, cell| places[axis].before(cell))));
        Self { places, tree }
    }

    /// Returns the runs of each row, given the rows' spans end to end.
    pub fn runs(&self, rows: &[Span]) -> Lists<Span> {
        let mut runs = Lists {
            starts: Vec::with_capacity(rows.len() + 1),
            items: Vec::with_capacity(rows.len()),
        };
        runs.close_list();
        let mut placed = vec![Span::default(); self.places.len()];
        let mut boundaries = Vec::new();
        for row in rows.chunks_exact(placed.len()) {
            for ((placed, &span), places) in placed.iter_mut().zip(row).zip(&self.places) {
                *placed = places.inside(span);
            }
            if let Some(tree) = &self.tree {
                boundaries.clear();
                match placed.iter().position(|span| span.width() <= NARROW) {
                    Some(axis) => tree.scan(&placed, axis, &mut boundaries),
                    None => tree.search(&placed, tree.levels.len() - 1, 0, &mut boundaries),
                }
                runs.items.extend(boundaries.chunks_exact(2).map(|run| Span::new(run[0], run[1])));
            } else if placed[0].width() > 0 {
                runs.items.push(placed[0]);
            }
            runs.close_list();
        }
        runs
    }
}

/// `Places` give a cell's *place* by one look-up: how many of some fixed cells lie before it.
pub(crate) struct Places<Count = u32> {
    /// Holds the lowest of the fixed cells.
    first: u32,
    /// Holds the place of each cell from `first` on.
    counts: Vec<Count>,
}

impl<Count: Copy + TryFrom<usize, Error: std::fmt::Debug>> Places<Count> {
    /// Tabulates the places among these cells, which may repeat and come in any order.
    pub fn new(cells: impl Iterator<Item = u32>) -> Self {
        let mut sorted: Vec<u32> = cells.collect();
        sorted.sort_unstable();
        let count = |number| Count::try_from(number).expect("the type holds every count");
        let first = sorted.first().copied().unwrap_or(0);
        let mut counts = Vec::with_capacity((sorted.last().unwrap_or(&0) - first) as usize + 2);
        for (before, cell) in sorted.iter().enumerate() {
            counts.resize((cell - first) as usize + 1, count(before));
        }
        counts.push(count(sorted.len()));
        Self { first, counts }
    }

    /// Returns how many of the fixed cells lie before this one.
    pub fn before(&self, cell: u32) -> Count {
        self.counts[usize::min(cell.saturating_sub(self.first) as usize, self.counts.len() - 1)]
    }
}

impl Places {
    /// Returns the places of the fixed cells that lie inside the span.
    pub fn inside(&self, span: Span) -> Span {
        Span::new(self.before(span.start), self.before(span.end))
    }
}

/// A `Tree` holds bounding boxes over leaves of 64 consecutive points, and over groups of those.
struct Tree {
    /// Counts the axes.
    axes: usize,
    /// Holds the points, as places.
    points: Points,
    /// Holds for each axis the points' numbers in their order along it.
    along: Vec<Vec<u32>>,
    /// Holds a sorted side for each leaf and axis, with a leaf's sides together.
    sides: Vec<SortedSide>,
    /// Holds the boxes of each level, from the leaves up.
    levels: Vec<Rectangles>,
}

/// A node of the tree has up to this many children.
const FAN: usize = 8;

impl Tree {
    /// Builds the tree over points that are given as places.
    fn new(points: Points) -> Self {
        let axes = points.axes();
        let sides = points.items().chunks(LEAF * axes).flat_map(|leaf| {
            (0..axes).map(move |axis| SortedSide::new(leaf[axis..].iter().step_by(axes)))
        });
        let mut levels = vec![enclose(&points.map(|_, cell| Span::new(cell, cell + 1)), LEAF)];
        while let Some(top) = levels.last().filter(|top| top.len() > FAN) {
            levels.push(enclose(top, FAN));
        }
        let along = |axis| {
            let numbered = points.column(axis).map(|place| place as usize).zip(0..);
            Lists::bucket(points.len(), numbered).items
        };
        let along = (0..axes).map(along).collect();
        Self { axes, along, sides: sides.collect(), levels, points }
    }

    /// Adds the boundaries of the runs of a row that is narrow on this axis.
    fn scan(&self, row: &[Span], axis: usize, boundaries: &mut Vec<u32>) {
        let mut inside = [0; NARROW as usize];
        let mut count = 0;
        for &point in &self.along[axis][row[axis].range()] {
            let mut sides = row.iter().zip(&self.points[point as usize]);
            inside[count] = point;
            count += usize::from(sides.all(|(span, &place)| span.contains(place)));
        }
        inside[..count].sort_unstable();
        for &point in &inside[..count] {
            toggle(boundaries, point as usize);
            boundaries.push(point + 1);
        }
    }

    /// Adds the boundaries of the row's runs within up to `FAN` nodes of this level of the tree,
    /// from node `first` on. It descends into each node whose box the row only partly covers.
    fn search(&self, row: &[Span], level: usize, first: usize, boundaries: &mut Vec<u32>) {
        let boxes = &self.levels[level];
        let size = LEAF * FAN.pow(level as u32);
        for node in first..boxes.len().min(first + FAN) {
            let mut overlaps = true;
            let mut covers = true;
            for (span, &side) in row.iter().zip(&boxes[node]) {
                overlaps &= (span.start < side.end) & (side.start < span.end);
                covers &= (span.start <= side.start) & (side.end <= span.end);
            }
            if covers {
                toggle(boundaries, node * size);
                boundaries.push(self.points.len().min((node + 1) * size) as u32);
            } else if overlaps && level > 0 {
                self.search(row, level - 1, node * FAN, boundaries);
            } else if overlaps {
                self.search_leaf(row, node, boundaries);
            }
        }
    }

    /// Adds the boundaries of the row's runs within one leaf.
    fn search_leaf(&self, row: &[Span], leaf: usize, boundaries: &mut Vec<u32>) {
        let sides = row.iter().zip(&self.sides[leaf * self.axes..]);
        let inside = sides.fold(u64::MAX, |inside, (span, side)| {
            inside & side.below(span.end) & !side.below(span.start)
        });
        if inside & 1 == 1 {
            toggle(boundaries, leaf * LEAF);
        }
        let changes = (inside ^ (inside << 1)) & !1;
        let mut left = changes;
        boundaries.extend((0..changes.count_ones()).map(|_| {
            let offset = left.trailing_zeros();
            left &= left - 1;
            (leaf * LEAF) as u32 + offset
        }));
        if inside >> (LEAF - 1) == 1 {
            boundaries.push(((leaf + 1) * LEAF) as u32);
        }
    }
}

/// Begins a run at `start`. If the last run ends there, its end is removed so that it continues.
fn toggle(boundaries: &mut Vec<u32>, start: usize) {
    if boundaries.pop_if(|end| *end as usize == start).is_none() {
        boundaries.push(start as u32);
    }
}

/// Returns the bounding box of each `size` consecutive rectangles.
fn enclose(rectangles: &Rectangles, size: usize) -> Rectangles {
    let axes = rectangles.axes();
    let hull = |a: Span, b: &Span| Span::new(a.start.min(b.start), a.end.max(b.end));
    let sides = rectangles.items().chunks(size * axes).flat_map(|group| {
        (0..axes).map(move |axis| group[axis..].iter().step_by(axes).fold(group[axis], hull))
    });
    Rectangles::from_items(axes, sides.collect())
}

/// A `SortedSide` tells which of a leaf's points lie before any cell of one axis.
struct SortedSide {
    /// Counts the leaf's points before each cell.
    places: Places<u8>,
    /// Holds for each such count the points themselves, as bits.
    before: [u64; LEAF + 1],
}

impl SortedSide {
    /// Builds the side from the cells of the leaf's points.
    fn new<'a>(cells: impl Iterator<Item = &'a u32> + Clone) -> Self {
        let places = Places::new(cells.clone().copied());
        let mut before = [0; LEAF + 1];
        for (point, &cell) in cells.enumerate() {
            before[usize::from(places.before(cell + 1))] |= 1 << point;
        }
        for place in 1..=LEAF {
            before[place] |= before[place - 1];
        }
        Self { places, before }
    }

    /// Returns a bit for each of the leaf's points that lies before the cell.
    fn below(&self, cell: u32) -> u64 {
        self.before[usize::from(self.places.before(cell))]
    }
}
