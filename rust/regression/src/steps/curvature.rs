//! This module holds the negative Hessian in a step baseline's nodes and the coefficients, and
//! solves its linear systems. Vectors hold the nodes and then the coefficients.
//!
//! A *node* is a stretch of time over which the baseline is constant, and its *level* is the
//! baseline's value there. An *edge* joins the nodes at the two limits of a censoring interval.

use super::{add_multiple, dot};

/// Conjugate gradients give up after this many iterations.
const MOST_ITERATIONS: usize = 5000;

/// An `Edge` adds weight × (level at `to` − level at `from`)² to the quadratic form.
#[derive(Clone, Copy)]
pub struct Edge {
    /// Holds the node at an interval's lower limit.
    pub from: usize,
    /// Holds the node at its upper limit.
    pub to: usize,
    /// Holds the edge's coefficient in the quadratic form.
    pub weight: f64,
}

/// A `Curvature` is the negative Hessian. Its part in the nodes is a diagonal plus edges.
///
/// A narrow interval has a huge weight on its edge. Kept apart, that cancels with nothing.
#[derive(Clone)]
pub struct Curvature {
    /// Holds each node's diagonal entry, without what the edges add.
    pub diagonal: Vec<f64>,
    /// Holds the terms that join two nodes.
    pub edges: Vec<Edge>,
    /// Holds the mixed entries, nodes × coefficients, with a node's entries together.
    pub cross: Vec<f64>,
    /// Holds the square block of the coefficients.
    pub block: Vec<f64>,
}

impl Curvature {
    /// Returns the zero matrix for `count` nodes and `width` coefficients.
    pub(super) fn zero(count: usize, width: usize) -> Self {
        let cross = vec![0.0; count * width];
        let block = vec![0.0; width * width];
        Self { diagonal: vec![0.0; count], edges: Vec::new(), cross, block }
    }

    /// Returns the number of coefficients.
    fn width(&self) -> usize {
        self.block.len().isqrt()
    }

    /// Adds up the edges between the same nodes, if there are enough to repay it.
    pub(super) fn pool_edges(&mut self) {
        let count = self.diagonal.len();
        if count * count > 16 * self.edges.len() {
            return;
        }
        let mut table = vec![None; count * count];
        for edge in self.edges.drain(..) {
            *table[edge.from * count + edge.to].get_or_insert(0.0) += edge.weight;
        }
        let edge = |(entry, weight): (usize, Option<f64>)| {
            Some(Edge { from: entry / count, to: entry % count, weight: weight? })
        };
        self.edges.extend(table.into_iter().enumerate().filter_map(edge));
    }

    /// Returns the curvature where the nodes of each group move as one. `groups` gives each node's
    /// group, in increasing order.
    pub(super) fn merged(&self, groups: &[usize]) -> Self {
        let width = self.width();
        let mut merged = Self::zero(groups.last().map_or(0, |last| last + 1), width);
        for (node, &group) in groups.iter().enumerate() {
            merged.diagonal[group] += self.diagonal[node];
            let line = &self.cross[node * width..][..width];
            add_multiple(&mut merged.cross[group * width..][..width], 1.0, line);
        }
        let moved = |edge: &Edge| Edge { from: groups[edge.from], to: groups[edge.to], ..*edge };
        merged.edges.extend(self.edges.iter().map(moved).filter(|edge| edge.from != edge.to));
        merged.block.clone_from(&self.block);
        merged.pool_edges();
        merged
    }

    /// Adds `extra(index, entry)` to each diagonal entry, of the nodes and of the coefficients.
    pub(super) fn damp(&mut self, extra: impl Fn(usize, f64) -> f64) {
        let width = self.width();
        let entries = self.diagonal.iter_mut().chain(self.block.iter_mut().step_by(width + 1));
        entries.enumerate().for_each(|(index, entry)| *entry += extra(index, *entry));
    }

    /// Returns the product of the matrix and a vector.
    pub(super) fn times(&self, vector: &[f64]) -> Vec<f64> {
        let (levels, coefficients) = vector.split_at(self.diagonal.len());
        let mut product: Vec<f64> = levels.iter().zip(&self.diagonal).map(|(v, d)| v * d).collect();
        for &Edge { from, to, weight } in &self.edges {
            let flow = weight * (levels[to] - levels[from]);
            product[to] += flow;
            product[from] -= flow;
        }
        if let width @ 1.. = coefficients.len() {
            let mut of_coefficients: Vec<_> =
                self.block.chunks(width).map(|line| dot(line, coefficients)).collect();
            for ((sum, &level), line) in
                product.iter_mut().zip(levels).zip(self.cross.chunks(width))
            {
                *sum += dot(line, coefficients);
                add_multiple(&mut of_coefficients, level, line);
            }
            product.extend(of_coefficients);
        }
        product
    }

    /// Solves matrix × solution = `target` by preconditioned conjugate gradients, to a relative
    /// `tolerance`. Returns `None` if the matrix is not positive definite or the iterations run
    /// out.
    pub fn solve(&self, target: &[f64], tolerance: f64) -> Option<Vec<f64>> {
        let preconditioner = Tridiagonal::of(self);
        let mut solution = vec![0.0; target.len()];
        let mut residual = target.to_vec();
        let mut direction = preconditioner.solve(&residual);
        let mut residual_norm = dot(&residual, &direction);
        let enough = residual_norm * tolerance * tolerance;
        for _ in 0..MOST_ITERATIONS {
            if residual_norm <= enough {
                return Some(solution);
            }
            let product = self.times(&direction);
            let length = residual_norm / dot(&direction, &product);
            if !(length.is_finite() && length > 0.0) {
                return None;
            }
            add_multiple(&mut solution, length, &direction);
            add_multiple(&mut residual, -length, &product);
            let mut next = preconditioner.solve(&residual);
            let before = std::mem::replace(&mut residual_norm, dot(&residual, &next));
            add_multiple(&mut next, residual_norm / before, &direction);
            direction = next;
        }
        None
    }
}

/// A `Tridiagonal` is the L D Lᵀ factor of the curvature's tridiagonal part, which serves as the
/// preconditioner. For exact and right-censored times, that is all of the nodes' part.
struct Tridiagonal {
    /// Holds the diagonal D.
    pivots: Vec<f64>,
    /// Holds the weight of the edge from each node to the next, divided by the node's pivot.
    shares: Vec<f64>,
}

impl Tridiagonal {
    /// Factors the tridiagonal part. A pivot that would not be positive is made so.
    fn of(curvature: &Curvature) -> Self {
        let block_diagonal = curvature.block.iter().step_by(curvature.width() + 1);
        let mut pivots: Vec<f64> =
            curvature.diagonal.iter().chain(block_diagonal).copied().collect();
        let mut shares = vec![0.0; pivots.len()];
        for &Edge { from, to, weight } in &curvature.edges {
            if to == from + 1 {
                shares[from] += weight;
            } else {
                pivots[from] += weight;
                pivots[to] += weight;
            }
        }
        let mut carried = 0.0;
        for (pivot, share) in pivots.iter_mut().zip(&mut shares) {
            let rest = *pivot + carried;
            let rest = if rest + *share > 0.0 { rest } else { rest.abs().max(1e-100) };
            *pivot = rest + *share;
            *share /= *pivot;
            carried = rest * *share;
        }
        Self { pivots, shares }
    }

    /// Solves the tridiagonal system by forward and back substitution.
    fn solve(&self, target: &[f64]) -> Vec<f64> {
        let mut values = target.to_vec();
        let mut carried = 0.0;
        for (value, share) in values.iter_mut().zip(&self.shares) {
            *value += carried;
            carried = *value * share;
        }
        carried = 0.0;
        for ((value, share), pivot) in values.iter_mut().zip(&self.shares).zip(&self.pivots).rev() {
            *value = *value / pivot + share * carried;
            carried = *value;
        }
        values
    }
}
