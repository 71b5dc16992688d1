//! This module stores the negative Hessian H of the Newton step in full, and solves by Cholesky
//! factorisation.
//!
//! H has a row and a column for each *point*, a location that can carry mass. A point is *free* if
//! the solve may change its mass, and otherwise its entry of the solution is *held* at zero. The
//! *ridge* is a positive amount that is added to each diagonal entry.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use rayon::prelude::*;

use super::conjugate::dot;
use super::model::{Hessian, Model, Solved};
use crate::{Control, Result};

/// A `Dense` Hessian holds every entry of H.
pub(super) struct Dense<'a> {
    /// Holds the model whose matrix this is.
    model: &'a Model<'a>,
    /// Counts the points.
    size: usize,
    /// Holds H as points × points in column-major order. Only the lower triangle is valid.
    matrix: Vec<f64>,
    /// Holds the latest factor, which later solves may use again.
    factor: Option<Factor>,
}

impl<'a> Dense<'a> {
    /// Computes the model's matrix.
    pub fn new(model: &'a Model<'a>, control: &Control) -> Result<Self> {
        let matrix = model.incidence.gram(model.curvatures, control)?;
        Ok(Self { model, size: model.incidence.points().len(), matrix, factor: None })
    }
}

/// A `Factor` is the Cholesky factor L of H + ridge on a subset of the points.
///
/// It can also solve on a smaller subset without factoring again. The points left out are held at
/// zero by Lagrange multipliers, which amounts to projecting out their columns of L⁻¹.
struct Factor {
    /// Holds the points that were free when it was made.
    points: Vec<usize>,
    /// Holds L in its lower triangle.
    lower: Mat<f64>,
    /// Holds the places in `points` that have been held at zero in some solve.
    held: Vec<usize>,
    /// Holds those places' columns of L⁻¹.
    columns: Mat<f64>,
    /// Holds the lower triangle of the columns' cross-products.
    products: Mat<f64>,
}

impl Factor {
    /// Solves L Lᵀ x = `target` on the `free` points, with x zero at the others. Returns `None` if
    /// the multipliers' system is singular.
    fn solve(
        &mut self,
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>> {
        let is_held = |place: usize| !free[self.points[place]];
        let new: Vec<usize> = (0..self.points.len())
            .filter(|&place| is_held(place) && !self.held.contains(&place))
            .collect();
        let on_free =
            |place: usize, _| if is_held(place) { 0.0 } else { target[self.points[place]] };
        let mut solved = Mat::from_fn(self.points.len(), 1, on_free);
        self.hold(&new, control)?;
        solve_lower_triangular_in_place(self.lower.rb(), solved.rb_mut(), Par::Seq);

        let active: Vec<usize> =
            (0..self.held.len()).filter(|&k| !free[self.points[self.held[k]]]).collect();
        if !active.is_empty() {
            let mut products = Mat::from_fn(active.len(), active.len(), |j, k| {
                self.products[(active[j], active[k])]
            });
            if !factorise(products.rb_mut(), control)? {
                return Ok(None);
            }
            let along = dot_columns(self.columns.rb(), solved.rb());
            let mut multipliers = Mat::from_fn(active.len(), 1, |k, _| along[(active[k], 0)]);
            solve_lower_triangular_in_place(products.rb(), multipliers.rb_mut(), Par::Seq);
            solve_upper_triangular_in_place(products.transpose(), multipliers.rb_mut(), Par::Seq);
            let mut all = Mat::zeros(self.held.len(), 1);
            active
                .iter()
                .enumerate()
                .for_each(|(k, &column)| all[(column, 0)] = multipliers[(k, 0)]);
            matmul(solved.rb_mut(), Accum::Add, self.columns.rb(), all.rb(), -1.0, Par::Seq);
        }
        solve_upper_triangular_in_place(self.lower.transpose(), solved.rb_mut(), Par::Seq);
        let mut solution = vec![0.0; free.len()];
        for (place, &point) in self.points.iter().enumerate().filter(|&(_, &point)| free[point]) {
            solution[point] = solved[(place, 0)];
        }
        Ok(Some(Solved { solution, residual: None }))
    }

    /// Adds the columns of L⁻¹ at these increasing places, and their cross-products.
    fn hold(&mut self, places: &[usize], control: &Control) -> Result<()> {
        let before = self.held.len();
        let after = self.held.len() + places.len();
        self.held.extend(places);
        self.columns.resize_with(self.points.len(), after, |row, column| {
            f64::from(row == self.held[column])
        });
        self.products.resize_with(after, after, |_, _| 0.0);
        let tiles = column_tiles(self.columns.rb_mut().get_mut(.., before..), TILE / 2);
        tiles.into_par_iter().try_for_each(|(first, tile)| {
            // A column of L⁻¹ is zero above its own place.
            let top = places[first];
            solve_lower_triangular_in_place(
                self.lower.get(top.., top..),
                tile.get_mut(top.., ..),
                Par::Seq,
            );
            control.check()
        })?;
        let tiles =
            column_tiles(self.products.rb_mut().get_mut(before.., ..).transpose_mut(), TILE / 2);
        tiles.into_par_iter().try_for_each(|(first, tile)| {
            let top = places[first];
            let end = before + first + tile.ncols();
            let earlier = self.columns.get(top.., ..end);
            let these = self.columns.get(top.., before + first..end);
            matmul(
                tile.get_mut(..end, ..),
                Accum::Replace,
                earlier.transpose(),
                these,
                1.0,
                Par::Seq,
            );
            control.check()
        })
    }
}

/// Returns aᵀ b.
fn dot_columns(a: MatRef<f64>, b: MatRef<f64>) -> Mat<f64> {
    let mut product = Mat::zeros(a.ncols(), b.ncols());
    matmul(product.rb_mut(), Accum::Replace, a.transpose(), b, 1.0, Par::Seq);
    product
}

impl Hessian for Dense<'_> {
    /// Returns (H + ridge) × vector, through the rows or the matrix, whichever is cheaper.
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        if 8 * self.model.incidence.cost() < self.matrix.len() {
            return self.model.hessian_times(ridge, vector);
        }
        let mut product: Vec<f64> = ridge.iter().zip(vector).map(|(ridge, v)| ridge * v).collect();
        for (j, column) in self.matrix.chunks_exact(self.size).enumerate() {
            product[j] += dot(&column[j..], &vector[j..]);
            product[j + 1..]
                .iter_mut()
                .zip(&column[j + 1..])
                .for_each(|(sum, h)| *sum += h * vector[j]);
        }
        product
    }

    /// Solves (H + ridge) x = `target` on the `free` points. The last factor is used again if it
    /// covers them all and they are at least three fifths of its points.
    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>> {
        let chosen: Vec<usize> = (0..self.size).filter(|&j| free[j]).collect();
        let serves = |factor: &Factor| {
            let inside = factor.points.iter().filter(|&&point| free[point]).count();
            inside == chosen.len() && 5 * inside >= 3 * factor.points.len()
        };
        if !self.factor.as_ref().is_some_and(serves) {
            self.factor = None;
            let mut lower = Mat::zeros(chosen.len(), chosen.len());
            for (place, &j) in chosen.iter().enumerate() {
                let from = &self.matrix[j * self.size..];
                let to = &mut lower.col_as_slice_mut(place)[place..];
                to.iter_mut().zip(&chosen[place..]).for_each(|(entry, &k)| *entry = from[k]);
                to[0] += ridge[j];
            }
            if factorise(lower.rb_mut(), control)? {
                let columns = Mat::zeros(chosen.len(), 0);
                self.factor = Some(Factor {
                    points: chosen,
                    lower,
                    held: Vec::new(),
                    columns,
                    products: Mat::new(),
                });
            }
        }
        self.factor.as_mut().map_or(Ok(None), |factor| factor.solve(free, target, control))
    }

    /// Discards the factor.
    fn forget(&mut self) {
        self.factor = None;
    }
}

/// A thread takes this many columns of a large matrix at a time.
const TILE: usize = 192;

/// Overwrites the lower triangle with its Cholesky factor, and returns whether the matrix is
/// positive definite.
///
/// Large matrices go through faer's kernels in fixed tiles. Unlike faer's own parallel mode, that
/// rounds alike on any number of threads, and can be interrupted.
pub(super) fn factorise(mut matrix: MatMut<f64>, control: &Control) -> Result<bool> {
    let scratch = cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default());
    let mut buffer = MemBuffer::new(scratch);
    while matrix.nrows() > 0 {
        control.check()?;
        let width = if matrix.nrows() <= 2 * TILE { matrix.nrows() } else { TILE };
        let (mut corner, _, mut panel, mut rest) = matrix.split_at_mut(width, width);
        let stack = MemStack::new(&mut buffer);
        if cholesky_in_place(
            corner.rb_mut(),
            Default::default(),
            Par::Seq,
            stack,
            Default::default(),
        )
        .is_err()
        {
            return Ok(false);
        }
        column_tiles(panel.rb_mut().transpose_mut(), TILE).into_par_iter().for_each(|(_, tile)| {
            solve_lower_triangular_in_place(corner.rb(), tile, Par::Seq);
        });
        column_tiles(rest.rb_mut(), TILE).into_par_iter().with_max_len(1).for_each(
            |(first, tile)| {
                let below = panel.rb().get(first.., ..);
                let level = below.get(..tile.ncols(), ..).transpose();
                matmul(tile.get_mut(first.., ..), Accum::Add, below, level, -1.0, Par::Seq);
            },
        );
        matrix = rest;
    }
    Ok(true)
}

/// Cuts the matrix into tiles of `size` columns, and returns each with the number of its first
/// column.
fn column_tiles(mut matrix: MatMut<f64>, size: usize) -> Vec<(usize, MatMut<f64>)> {
    let mut tiles = Vec::new();
    while matrix.ncols() > 0 {
        let width = matrix.ncols().min(size);
        let (tile, rest) = matrix.split_at_col_mut(width);
        tiles.push((tiles.len() * size, tile));
        matrix = rest;
    }
    tiles
}
