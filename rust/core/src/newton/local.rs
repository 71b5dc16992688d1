//! The Hessian as an operator, preconditioned by its entries between nearby points.
//!
//! Seen as a covariance, H screens: given its neighbours, a point says little about far ones. So
//! its inverse is near a sum with a term for each block of points, the precision of that block given
//! the nearest earlier points (Vecchia's approximation). The cost is linear in the points.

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

/// The most points in a block, and the earlier points that it is conditioned on.
const BLOCK: usize = 48;
const NEIGHBOURS: usize = 96;
/// The least ridge, as a part of the diagonal. It covers the rounding of the entries.
const LEAST_RIDGE: f64 = 1e-9;
/// Above this gap, a step found on the sample is as good as any.
const ROUGH_GAP: f64 = 3e-3;

pub(super) struct Local<'a> {
    model: &'a Model<'a>,
    patches: Vec<Patch>,
    /// A small sample of the rows and their curvatures, while it stands in for them all.
    sample: Option<(Incidence, Vec<f64>)>,
}

/// A block's neighbours and then its own points.
struct Patch {
    points: Vec<usize>,
    /// The block's first point.
    first: usize,
    /// The lower triangle of H, column by column.
    gram: Vec<f64>,
    /// The points that were free when it was factored as L Lᵀ, and the block's columns of L⁻ᵀ.
    free: Vec<usize>,
    columns: Mat<f64>,
}

impl<'a> Local<'a> {
    /// Whether this beats making all of H and factoring it.
    pub fn suits(incidence: &Incidence) -> bool {
        let points = incidence.points();
        incidence.has_many_rows() || (points.axes() > 1 && points.len() >= MANY_POINTS)
    }

    pub fn new(model: &'a Model<'a>, control: &Control) -> Result<Self> {
        let points = model.incidence.points();
        let places: Vec<Places> =
            (0..points.axes()).map(|axis| Places::new(points.column(axis))).collect();
        let points = points.map(|axis, cell| places[axis].before(cell));
        // Halved as the curve is, so that each block is compact.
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

    fn precondition(&self, residual: &[f64]) -> Vec<f64> {
        let terms = self.patches.par_iter().with_min_len(8).map(|patch| patch.times(residual));
        let mut sum = vec![0.0; residual.len()];
        for (term, patch) in terms.collect::<Vec<_>>().into_iter().zip(&self.patches) {
            patch.free.iter().zip(term).for_each(|(&j, value)| sum[j] += value);
        }
        sum
    }
}

/// The earlier points that are nearest to the block's bounding box, and then the block's own.
fn with_neighbours(points: &Points, first: usize, end: usize) -> Vec<usize> {
    let mut distances: Vec<(u64, usize)> = (0..first).map(|j| (0, j)).collect();
    for axis in 0..points.axes() {
        let own = (first..end).map(|j| points[j][axis]);
        let (low, high) = own.fold((u32::MAX, 0), |(low, high), at| (at.min(low), at.max(high)));
        for ((distance, _), at) in distances.iter_mut().zip(points.column(axis)) {
            *distance += u64::from(at.abs_diff(at.clamp(low, high))).pow(2);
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
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        match &self.sample {
            Some((incidence, curvatures)) => {
                Model { incidence, curvatures, ..*self.model }.hessian_times(ridge, vector)
            }
            None => self.model.hessian_times(ridge, vector),
        }
    }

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

    /// Shorter steps drop fewer points that must then be found again.
    fn least_damping(&self) -> f64 {
        0.1
    }

    fn sharpen(&mut self) -> bool {
        self.model.gap < ROUGH_GAP && self.sample.take().is_some()
    }

    fn forget(&mut self) {
        for patch in &mut self.patches {
            (patch.free, patch.columns) = (Vec::new(), Mat::new());
        }
    }
}
