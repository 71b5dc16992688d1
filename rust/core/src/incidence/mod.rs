//! This module knows which rows hold which points. It multiplies by that incidence matrix A, of
//! rows × points, without ever storing it.
//!
//! A *row* is the rectangle in which one observation's times lie, and a *point* is a location that
//! can carry mass. The row *holds* the point, and A is 1, if the point lies inside it. A *run* is a
//! range of consecutively numbered points that one row holds. The last rows may be the disjoint
//! *pieces* of one union of rectangles, which counts as a single row.

mod curve;
mod edges;
mod exact;
mod gram;
mod lattice;
mod patches;
mod runs;
mod sampling;
mod search;

use std::num::Wrapping;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::sync::OnceLock;

pub(crate) use curve::curve_order;
pub(crate) use gram::STIFF;
pub(crate) use sampling::saves_work;
pub(crate) use search::Places;

use crate::table::Points;
use crate::{Control, Rectangles, Result, Span};
use edges::Edges;
use lattice::Lattice;
use runs::Runs;

/// A `Summand` is a number that can be summed over rows or points, on any thread.
pub(crate) trait Summand:
    Copy + Default + Add<Output = Self> + Sub<Output = Self> + AddAssign + SubAssign + Send + Sync
{
}
impl Summand for f64 {}
impl Summand for i64 {}
impl Summand for i128 {}
impl Summand for Wrapping<u64> {}

/// From this many points on, the full Hessian of points × points costs too much to form and factor.
pub(crate) const MANY_POINTS: usize = 1_200;
/// When rows are stored as edges, their runs are found this many rows at a time, to bound memory.
const BATCH: usize = 1 << 16;

/// An `Incidence` says which rows hold which points.
#[derive(Debug)]
pub(crate) struct Incidence {
    /// Holds the points.
    points: Points,
    /// Counts the rows.
    rows: usize,
    /// Counts the last rows that are the disjoint pieces of one union.
    pieces: usize,
    /// Holds the rows in the form that makes their sums cheapest.
    form: Form,
    /// Holds the rows' runs once something has asked for them. Sums in the other forms need none.
    cached_runs: OnceLock<Runs>,
}

/// A `Form` is a way to store the rows.
#[derive(Debug)]
enum Form {
    /// Each row is a few runs of consecutive points, which suits any problem.
    Runs(Runs),
    /// Each row is four corners in a table, which suits a plane of few cells.
    Lattice(Lattice),
    /// Each row is two edges in a sweep, which suits a plane with many rows for each point.
    Edges(Edges),
}

impl Incidence {
    /// Finds which rows hold which points, in the form that suits them.
    ///
    /// `points` should be in [`curve_order`], and on one axis they must be.
    pub fn new(rows: &Rectangles, points: &Points, control: &Control) -> Result<Self> {
        let form = if let Some(lattice) = Lattice::if_small(rows, points) {
            Form::Lattice(lattice)
        } else if let Some(edges) = Edges::if_suited(rows, points) {
            Form::Edges(edges)
        } else {
            Form::Runs(Runs::new(rows, points, control)?)
        };
        Ok(Self::in_form(form, rows, points))
    }

    /// Wraps rows that are already in the given form.
    fn in_form(form: Form, rows: &Rectangles, points: &Points) -> Self {
        let cached_runs = OnceLock::new();
        Self { points: points.clone(), rows: rows.len(), pieces: 0, form, cached_runs }
    }

    /// Declares the last `pieces` rows to be one union. [`Self::row_sums`] then gives each of them
    /// the sum over the whole union, and [`Self::point_sums`] must be given one value for all.
    pub fn joining(self, pieces: usize) -> Self {
        Self { pieces, ..self }
    }

    /// Returns the points.
    pub fn points(&self) -> &Points {
        &self.points
    }

    /// Returns whether there are enough rows for a [`Self::sample`].
    pub fn has_many_rows(&self) -> bool {
        matches!(self.form, Form::Edges(_))
    }

    /// Returns the cost of a sum over every row, as a number of runs.
    pub fn cost(&self) -> usize {
        match &self.form {
            Form::Runs(runs) => runs.count,
            Form::Lattice(_) | Form::Edges(_) => 3 * self.rows,
        }
    }

    /// Visits each chosen row with its runs of points, in no particular order of the rows.
    pub fn for_rows(&self, chosen: &dyn Fn(usize) -> bool, visit: &mut dyn FnMut(usize, &[Span])) {
        let (Form::Edges(edges), None) = (&self.form, self.cached_runs.get()) else {
            let rows = self.runs().rows().filter(|&(row, _)| chosen(row));
            return rows.for_each(|(row, runs)| visit(row, runs));
        };
        let chosen: Vec<usize> = (0..self.rows).filter(|&row| chosen(row)).collect();
        for batch in chosen.chunks(BATCH) {
            let runs = Runs::at_once(&edges.rows.select(batch.iter().copied()), &edges.points);
            runs.rows().for_each(|(place, runs)| visit(batch[place], runs));
        }
    }

    /// Returns A × `values`: for each row, the sum over its points. Small sums keep their
    /// precision.
    pub fn row_sums(&self, values: &[f64]) -> Vec<f64> {
        self.joined(match &self.form {
            Form::Runs(runs) => runs.row_sums(values),
            Form::Lattice(lattice) => lattice.row_sums(values),
            Form::Edges(edges) => {
                let (values, step) = exact::to_integers(values);
                edges.row_sums(&values, |sum| step * exact::to_float(sum))
            }
        })
    }

    /// Returns [`Self::row_sums`], perhaps faster, with rounding errors in proportion to the sum
    /// over all points.
    pub fn rough_row_sums(&self, values: &[f64]) -> Vec<f64> {
        match &self.form {
            Form::Edges(edges) => self.joined(edges.row_sums(values, |sum| sum)),
            _ => self.row_sums(values),
        }
    }

    /// Replaces the sum of each piece of the union by the total over all its pieces.
    fn joined(&self, mut sums: Vec<f64>) -> Vec<f64> {
        let pieces = &mut sums[self.rows - self.pieces..];
        pieces.fill(pieces.iter().sum());
        sums
    }

    /// Returns Aᵀ × `values`: for each point, the sum over the rows that hold it.
    pub fn point_sums<T: Summand>(&self, values: &[T]) -> Vec<T> {
        match &self.form {
            Form::Runs(runs) => runs.point_sums(values),
            Form::Lattice(lattice) => lattice.point_sums(values),
            Form::Edges(edges) => edges.point_sums(values),
        }
    }

    /// Returns for each point a hash of the set of rows that hold it. Points in the same rows get
    /// the same hash, and any other two do so with probability 2⁻⁶⁴.
    pub fn signatures(&self) -> Vec<u64> {
        let keys: Vec<_> = (0..self.rows as u64).map(|row| Wrapping(scramble(row))).collect();
        self.point_sums(&keys).into_iter().map(|sum| sum.0).collect()
    }

    /// Returns for each point the intersection of the `rectangles` of the rows that hold it.
    pub fn intersect(&self, rectangles: &Rectangles) -> Rectangles {
        // Level k narrows the 2ᵏ points from each position on; two such windows make up a run.
        let size = self.points.len();
        let axes = rectangles.axes();
        let mut levels = vec![vec![Span::ALL; size * axes]; size.ilog2() as usize + 1];
        let narrow = |level: &mut [Span], start: usize, spans: &[Span]| {
            let slots = level[start * axes..].iter_mut().zip(spans);
            slots.for_each(|(slot, &span)| *slot = slot.intersect(span));
        };
        self.for_rows(&|_| true, &mut |row, runs| {
            let spans = &rectangles[row];
            for run in runs {
                let level = run.width().ilog2() as usize;
                narrow(&mut levels[level], run.start as usize, spans);
                narrow(&mut levels[level], run.end as usize - (1 << level), spans);
            }
        });
        let push_down = |wide: Vec<Span>, mut halves: Vec<Span>, half: usize| {
            let windows = &wide[..(size - 2 * half + 1) * axes];
            narrow(&mut halves, 0, windows);
            narrow(&mut halves, half, windows);
            halves
        };
        let top = levels.pop().expect("there is a level for single points");
        let lower = levels.into_iter().enumerate().rev();
        let single = lower.fold(top, |wide, (level, halves)| push_down(wide, halves, 1 << level));
        Rectangles::from_items(axes, single)
    }

    /// Returns the rows as runs, and finds those first if the form is another.
    fn runs(&self) -> &Runs {
        // They are found outside the lock: a thread that waits for parallel work takes up more.
        let runs = match (&self.form, self.cached_runs.get()) {
            (Form::Runs(runs), _) | (_, Some(runs)) => return runs,
            (Form::Lattice(lattice), None) => lattice.runs(),
            (Form::Edges(edges), None) => Runs::at_once(&edges.rows, &edges.points),
        };
        self.cached_runs.get_or_init(|| runs)
    }
}

/// Returns the points in a row's runs.
pub(crate) fn members(runs: &[Span]) -> impl Iterator<Item = usize> + Clone {
    runs.iter().flat_map(|run| run.range())
}

/// Returns a fixed pseudo-random number for each integer (the SplitMix64 mixer).
pub(crate) fn scramble(number: u64) -> u64 {
    let mut bits = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns enough rows for several slabs of edges, some of them empty, and points that share
    /// cells.
    fn crowded() -> (Rectangles, Points, Incidence) {
        let cell = |number: u64| (scramble(number) % 500) as u32;
        let span = |k| Span::new(cell(k).min(cell(!k)), cell(k).max(cell(!k)) + 1);
        let rows = Rectangles::from_items(2, (0..42_000).map(span).collect());
        let points = Points::from_items(2, (50_000..50_400).map(cell).collect());
        let points = points.select(curve_order(&points));
        let incidence = Incidence::new(&rows, &points, &Control::default()).unwrap();
        assert!(incidence.has_many_rows());
        (rows, points, incidence)
    }

    /// Returns whether the point lies inside the row.
    fn holds(row: &[Span], point: &[u32]) -> bool {
        row.iter().zip(point).all(|(span, &cell)| span.contains(cell))
    }

    #[test]
    fn sums_over_edges_equal_direct_sums() {
        let (rows, points, incidence) = crowded();
        let values: Vec<f64> = (0..points.len()).map(|j| 0.01f64.powi(j as i32 % 7)).collect();
        let precise = incidence.row_sums(&values);
        let rough = incidence.rough_row_sums(&values);
        let mut holders = vec![0; points.len()];
        for (number, row) in rows.iter().enumerate() {
            let inside = || (0..points.len()).filter(|&j| holds(row, &points[j]));
            let direct: f64 = inside().map(|j| values[j]).sum();
            assert!((precise[number] - direct).abs() <= 1e-13 * direct);
            assert!((rough[number] - direct).abs() < 1e-12);
            inside().for_each(|j| holders[j] += number as i64);
        }
        assert_eq!(incidence.point_sums(&Vec::from_iter(0..rows.len() as i64)), holders);
    }

    #[test]
    fn patches_are_parts_of_the_gram_matrix() {
        let (rows, points, incidence) = crowded();
        let curvature = |row| if row % 1000 == 0 { STIFF } else { (row % 7) as f64 };
        let curvatures: Vec<f64> = (0..rows.len()).map(curvature).collect();
        let patches = [vec![0, 3, 4, 90, 199], vec![4, 27, 28, 60, 101, 150]];
        let grams = incidence.patch_grams(&patches, &curvatures, &Control::default()).unwrap();
        for (patch, gram) in patches.iter().zip(grams) {
            let direct = |j: usize, k: usize| -> f64 {
                let both =
                    |row: &usize| [j, k].iter().all(|&point| holds(&rows[*row], &points[point]));
                (0..rows.len()).filter(both).map(curvature).sum()
            };
            let pairs = (0..patch.len()).flat_map(|a| (a..patch.len()).map(move |b| (a, b)));
            assert_eq!(gram, Vec::from_iter(pairs.map(|(a, b)| direct(patch[a], patch[b]))));
        }
    }
}
