//! Which rows hold which points, without a rows × points matrix.

mod curve;
mod gram;
mod lattice;
mod runs;
mod search;

use std::num::Wrapping;
use std::ops::{AddAssign, SubAssign};
use std::sync::OnceLock;

pub(crate) use curve::curve_order;
pub(crate) use search::Places;

use crate::table::Points;
use crate::{Control, Rectangles, Result, Span};
use lattice::Lattice;
use runs::Runs;

pub(crate) trait Summand: Copy + Default + AddAssign + SubAssign + Send + Sync {}
impl<T: Copy + Default + AddAssign + SubAssign + Send + Sync> Summand for T {}

#[derive(Debug)]
pub(crate) struct Incidence {
    points: usize,
    rows: usize,
    /// This many last rows are the disjoint pieces of one.
    pieces: usize,
    form: Form,
}

#[derive(Debug)]
enum Form {
    Runs(Runs),
    /// Sums need no runs here, so those are found only if something else asks for them.
    Lattice(Lattice, OnceLock<Runs>),
}

impl Incidence {
    /// `points` should be in [`curve_order`], and on one axis they must be.
    pub fn new(rows: &Rectangles, points: &Points, control: &Control) -> Result<Self> {
        let form = match Lattice::if_small(rows, points) {
            Some(lattice) => Form::Lattice(lattice, OnceLock::new()),
            None => Form::Runs(Runs::new(rows, points, control)?),
        };
        Ok(Self { points: points.len(), rows: rows.len(), pieces: 0, form })
    }

    /// Makes one row of the last few. Each then gets the sum over all, and takes the same value.
    pub fn joining(self, pieces: usize) -> Self {
        Self { pieces, ..self }
    }

    pub fn points(&self) -> usize {
        self.points
    }

    /// The cost of a sum over every row, as a number of runs.
    pub fn cost(&self) -> usize {
        match &self.form {
            Form::Runs(runs) => runs.count,
            Form::Lattice(..) => 3 * self.rows,
        }
    }

    /// Each row's number and its runs of points, in no particular order of the rows.
    pub fn rows(&self) -> impl Iterator<Item = (usize, &[Span])> + Clone {
        self.runs().rows()
    }

    /// For each row, the sum of `values` over its points. Small sums keep their precision.
    pub fn row_sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = match &self.form {
            Form::Runs(runs) => runs.row_sums(values),
            Form::Lattice(lattice, _) => lattice.row_sums(values),
        };
        let pieces = &mut sums[self.rows - self.pieces..];
        pieces.fill(pieces.iter().sum());
        sums
    }

    /// For each point, the sum of `values` over the rows that hold it.
    pub fn point_sums<T: Summand>(&self, values: &[T]) -> Vec<T> {
        match &self.form {
            Form::Runs(runs) => runs.point_sums(values),
            Form::Lattice(lattice, _) => lattice.point_sums(values),
        }
    }

    /// A number for each point that is equal for points that lie in the same rows, and otherwise
    /// equal with probability 2⁻⁶⁴.
    pub fn signatures(&self) -> Vec<u64> {
        let keys: Vec<_> = (0..self.rows as u64).map(|row| Wrapping(scramble(row))).collect();
        self.point_sums(&keys).into_iter().map(|sum| sum.0).collect()
    }

    /// For each point, the intersection of the `spans` of the rows that hold it.
    pub fn intersect(&self, spans: impl Fn(usize) -> Span) -> Vec<Span> {
        // Level k narrows the 2ᵏ points from each position on; two such windows make up a run.
        let mut levels = vec![vec![Span::ALL; self.points]; self.points.ilog2() as usize + 1];
        let narrow = |slot: &mut Span, span| *slot = slot.intersect(span);
        for (row, runs) in self.rows() {
            let span = spans(row);
            for run in runs {
                let level = run.width().ilog2() as usize;
                narrow(&mut levels[level][run.start as usize], span);
                narrow(&mut levels[level][run.end as usize - (1 << level)], span);
            }
        }
        let push_down = |wide: Vec<Span>, mut halves: Vec<Span>, half: usize| {
            for (start, &span) in wide[..=self.points - 2 * half].iter().enumerate() {
                narrow(&mut halves[start], span);
                narrow(&mut halves[start + half], span);
            }
            halves
        };
        let top = levels.pop().expect("there is a level for single points");
        let lower = levels.into_iter().enumerate().rev();
        lower.fold(top, |wide, (level, halves)| push_down(wide, halves, 1 << level))
    }

    fn runs(&self) -> &Runs {
        match &self.form {
            Form::Runs(runs) => runs,
            // Found outside the lock: a thread that waits for parallel work takes up other work.
            Form::Lattice(lattice, runs) => runs.get().unwrap_or_else(|| {
                let found = lattice.runs();
                runs.get_or_init(|| found)
            }),
        }
    }
}

/// The points in a row's runs.
pub(crate) fn members(runs: &[Span]) -> impl Iterator<Item = usize> + Clone {
    runs.iter().flat_map(|run| run.range())
}

/// A fixed pseudo-random number for each integer (the SplitMix64 mixer).
pub(crate) fn scramble(number: u64) -> u64 {
    let mut bits = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
