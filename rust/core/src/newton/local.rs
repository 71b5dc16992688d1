//! This module solves with the negative Hessian H of the Newton step without storing it, by
//! conjugate gradients. The preconditioner uses only the entries between nearby points.
//!
//! If H is read as a covariance matrix, a point is nearly independent of far ones, given its
//! neighbours. So H⁻¹ is near a sum with a term for each block of points: the precision of that
//! block given the nearest earlier points (Vecchia's approximation). The cost is linear in the
//! points.
//!
//! A *point* is a location that can carry mass, and it is *free* if the solve may change that mass.
//! A *patch* is a block with its neighbours. The *ridge* is added to the diagonal of H, and the
//! *gap* measures how far the fit is from the maximum.

use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::reborrow::ReborrowMut;
use faer::{Mat, Par};
use rayon::prelude::*;

use super::conjugate::dot;
use super::dense::factorise;
use super::model::{Hessian, Model, Solved};
use crate::incidence::{Incidence, MANY_POINTS, Places, saves_work};
use crate::table::Points;
use crate::{Control, Result};

/// A block has at most this many points.
const BLOCK: usize = 48;
/// A block is conditioned on this many earlier points.
const NEIGHBOURS: usize = 96;
/// The ridge is at least this part of the diagonal, which covers the rounding of the entries.
const LEAST_RIDGE: f64 = 1e-9;
/// While the gap is above this, the Hessian of a sample of the rows is accurate enough for a step.
const ROUGH_GAP: f64 = 3e-3;

/// A `Local` Hessian is solved by conjugate gradients, with Vecchia's preconditioner.
pub(super) struct Local<'a> {
    /// Holds the model whose matrix this is.
    model: &'a Model<'a>,
    /// Holds a patch for each block of points.
    patches: Vec<Patch>,
    /// Holds a small sample of the rows and their curvatures, while it stands in for them all.
    sample: Option<(Incidence, Vec<f64>)>,
}

/// A `Patch` is one block's term in the preconditioner.
struct Patch {
    /// Holds the block's neighbours and then its own points.
    points: Vec<usize>,
    /// Holds the block's first point.
    first: usize,
    /// Holds the lower triangle of H on those points, column by column.
    gram: Vec<f64>,
    /// Holds the points that were free when the patch was factored as L Lᵀ.
    free: Vec<usize>,
    /// Holds the block's columns of L⁻ᵀ.
    columns: Mat<f64>,
}

impl<'a> Local<'a> {
    /// Returns whether this method is faster than forming all of H and factoring it.
    pub fn suits(incidence: &Incidence) -> bool {
        let points = incidence.points();
        incidence.has_many_rows() || (points.axes() > 1 && points.len() >= MANY_POINTS)
    }

    /// Cuts the points into blocks, and computes the entries of H within each block's patch.
    pub fn new(model: &'a Model<'a>, control: &Control) -> Result<Self> {
        let points = model.incidence.points();
        let places: Vec<Places> =
            (0..points.axes()).map(|axis| Places::new(points.column(axis))).collect();
        let points = points.map(|axis, cell| places[axis].before(cell));
        // The points are halved as the curve is, so that each block is compact.
        let mut blocks = vec![(0, points.len())];
        while points.len() > BLOCK * blocks.len() {
            let halves = |(first, end)| [(first, (first + end) / 2), ((first + end) / 2, end)];
            blocks = blocks.into_iter().flat_map(halves).collect();
        }
        let sets: Vec<Vec<usize>> =
            blocks.par_iter().map(|&(first, end)| with_neighbours(&points, first, end)).collect();
        let sample = model.incidence.sample(model.curvatures, model.pulls, control)?;
        let grams = match &sample {
            Some((rows, curvatures)) => rows.patch_grams(&sets, curvatures, control)?,
            None => model.incidence.patch_grams(&sets, model.curvatures, control)?,
        };
        let sample = sample.filter(|(_, kept)| saves_work(kept.len(), model.curvatures.len()));
        let patches =
            sets.into_iter().zip(grams).zip(blocks).map(|((points, gram), (first, _))| Patch {
                points,
                first,
                gram,
                free: Vec::new(),
                columns: Mat::new(),
            });
        Ok(Self { model, patches: patches.collect(), sample })
    }

    /// Returns an approximation of H⁻¹ × residual, which is the sum of the patches' terms.
    fn precondition(&self, residual: &[f64]) -> Vec<f64> {
        let terms = self.patches.par_iter().with_min_len(8).map(|patch| patch.times(residual));
        let mut sum = vec![0.0; residual.len()];
        for (term, patch) in terms.collect::<Vec<_>>().into_iter().zip(&self.patches) {
            patch.free.iter().zip(term).for_each(|(&j, value)| sum[j] += value);
        }
        sum
    }
}

/// Returns the earlier points that are nearest to the bounding box of the block `first..end`, and
/// then the block's own.
fn with_neighbours(points: &Points, first: usize, end: usize) -> Vec<usize> {
    let mut distances: Vec<(u64, usize)> = (0..first).map(|j| (0, j)).collect();
    for axis in 0..points.axes() {
        let places_in_block = (first..end).map(|j| points[j][axis]);
        let (low, high) = places_in_block
            .fold((u32::MAX, 0), |(low, high), place| (place.min(low), place.max(high)));
        for ((distance, _), place) in distances.iter_mut().zip(points.column(axis)) {
            *distance += u64::from(place.abs_diff(place.clamp(low, high))).pow(2);
        }
    }
    if first > NEIGHBOURS {
        distances.select_nth_unstable(NEIGHBOURS);
    }
    let nearest = distances.iter().take(NEIGHBOURS).map(|&(_, j)| j);
    let mut patch: Vec<usize> = nearest.chain(first..end).collect();
    patch.sort_unstable();
    patch
}

impl Patch {
    /// Factors anew if the free points have changed. Returns whether that succeeded.
    fn factor(&mut self, ridge: &[f64], free: &[bool], control: &Control) -> Result<bool> {
        let all = self.points.len();
        let places: Vec<usize> = (0..all).filter(|&place| free[self.points[place]]).collect();
        let chosen: Vec<usize> = places.iter().map(|&place| self.points[place]).collect();
        if chosen == self.free {
            return Ok(true);
        }
        let size = places.len();
        let mut lower = Mat::zeros(size, size);
        for (column, &place) in places.iter().enumerate() {
            let from = &self.gram[place * (2 * all - place - 1) / 2..];
            let to = &mut lower.col_as_slice_mut(column)[column..];
            to.iter_mut().zip(&places[column..]).for_each(|(entry, &k)| *entry = from[k]);
            to[0] += ridge[chosen[column]].max(LEAST_RIDGE * to[0]);
        }
        if !factorise(lower.rb_mut(), control)? {
            return Ok(false);
        }
        let given = chosen.partition_point(|&j| j < self.first);
        self.columns = Mat::from_fn(size, size - given, |j, k| f64::from(j == given + k));
        solve_upper_triangular_in_place(lower.transpose(), self.columns.rb_mut(), Par::Seq);
        self.free = chosen;
        Ok(true)
    }

    /// Returns W Wᵀ × vector on the patch's free points, where W is `columns`.
    fn times(&self, vector: &[f64]) -> Vec<f64> {
        let local: Vec<f64> = self.free.iter().map(|&j| vector[j]).collect();
        let mut product = vec![0.0; local.len()];
        for column in (0..self.columns.ncols()).map(|k| self.columns.col_as_slice(k)) {
            let along = dot(column, &local);
            product.iter_mut().zip(column).for_each(|(sum, entry)| *sum += along * entry);
        }
        product
    }
}

impl Hessian for Local<'_> {
    /// Returns (H + ridge) × vector, through the sample while there is one and then through all
    /// rows.
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        match &self.sample {
            Some((incidence, curvatures)) => {
                Model { incidence, curvatures, ..*self.model }.hessian_times(ridge, vector)
            }
            None => self.model.hessian_times(ridge, vector),
        }
    }

    /// Solves on the `free` points by conjugate gradients, after factoring the patches that
    /// changed.
    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>> {
        if let Some(solved) = self.model.already_solved(free, target) {
            return Ok(Some(solved));
        }
        let factored = self.patches.par_iter_mut().map(|patch| patch.factor(ridge, free, control));
        if !factored.try_reduce(|| true, |a, b| Ok(a && b))? {
            return Ok(None);
        }
        let precondition = |residual: &[f64]| Ok(self.precondition(residual));
        self.model.solve_on(free, |v| self.times(ridge, v), target, precondition, control).map(Some)
    }

    /// Returns a higher floor than the default, since shorter steps drop fewer points that must
    /// then be found again.
    fn least_damping(&self) -> f64 {
        0.1
    }

    /// Discards the sample once the gap is below `ROUGH_GAP`, so that later products use all rows.
    /// Returns whether it did so.
    fn sharpen(&mut self) -> bool {
        self.model.gap < ROUGH_GAP && self.sample.take().is_some()
    }

    /// Discards the patches' factors.
    fn forget(&mut self) {
        for patch in &mut self.patches {
            patch.free = Vec::new();
            patch.columns = Mat::new();
        }
    }
}
