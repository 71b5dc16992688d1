//! The negative Hessian in a baseline's nodes and the coefficients, and its linear systems.

use super::{add_multiple, dot};

const MOST_ITERATIONS: usize = 5000;

/// Adds weight × (to − from)² to the quadratic form.
#[derive(Clone, Copy)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub weight: f64,
}

/// A narrow interval has a huge weight on its edge. Kept apart, that cancels with nothing.
#[derive(Clone)]
pub struct Curvature {
    pub diagonal: Vec<f64>,
    pub edges: Vec<Edge>,
    /// Nodes × coefficients.
    pub cross: Vec<f64>,
    /// Coefficients × coefficients.
    pub block: Vec<f64>,
}

impl Curvature {
    pub(super) fn zero(count: usize, width: usize) -> Self {
        let (cross, block) = (vec![0.0; count * width], vec![0.0; width * width]);
        Self { diagonal: vec![0.0; count], edges: Vec::new(), cross, block }
    }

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
        let edge = |(at, weight): (usize, Option<f64>)| {
            Some(Edge { from: at / count, to: at % count, weight: weight? })
        };
        self.edges.extend(table.into_iter().enumerate().filter_map(edge));
    }

    /// Where the nodes of each group move as one.
    pub(super) fn merged(&self, groups: &[usize]) -> Self {
        let width = self.width();
        let mut merged = Self::zero(groups.last().map_or(0, |last| last + 1), width);
        for (node, &group) in groups.iter().enumerate() {
            merged.diagonal[group] += self.diagonal[node];
            let line = &self.cross[node * width..][..width];
            add_multiple(&mut merged.cross[group * width..][..width], 1.0, line);
        }
        let moved = |it: &Edge| Edge { from: groups[it.from], to: groups[it.to], ..*it };
        merged.edges.extend(self.edges.iter().map(moved).filter(|it| it.from != it.to));
        merged.block.clone_from(&self.block);
        merged.pool_edges();
        merged
    }

    /// Adds to the diagonal a function of each entry's place and value.
    pub(super) fn damp(&mut self, extra: impl Fn(usize, f64) -> f64) {
        let width = self.width();
        let entries = self.diagonal.iter_mut().chain(self.block.iter_mut().step_by(width + 1));
        entries.enumerate().for_each(|(at, entry)| *entry += extra(at, *entry));
    }

    pub(super) fn times(&self, vector: &[f64]) -> Vec<f64> {
        let (levels, coefficients) = vector.split_at(self.diagonal.len());
        let mut product: Vec<f64> = levels.iter().zip(&self.diagonal).map(|(v, d)| v * d).collect();
        for &Edge { from, to, weight } in &self.edges {
            let flow = weight * (levels[to] - levels[from]);
            product[to] += flow;
            product[from] -= flow;
        }
        if let width @ 1.. = coefficients.len() {
            let mut rest: Vec<_> =
                self.block.chunks(width).map(|it| dot(it, coefficients)).collect();
            for ((sum, &level), line) in
                product.iter_mut().zip(levels).zip(self.cross.chunks(width))
            {
                *sum += dot(line, coefficients);
                add_multiple(&mut rest, level, line);
            }
            product.extend(rest);
        }
        product
    }

    /// By conjugate gradients, to a relative `tolerance`. None if the matrix is not positive.
    pub fn solve(&self, target: &[f64], tolerance: f64) -> Option<Vec<f64>> {
        let chain = Chain::of(self);
        let (mut solution, mut residual) = (vec![0.0; target.len()], target.to_vec());
        let mut direction = chain.solve(&residual);
        let mut size = dot(&residual, &direction);
        let enough = size * tolerance * tolerance;
        for _ in 0..MOST_ITERATIONS {
            if size <= enough {
                return Some(solution);
            }
            let image = self.times(&direction);
            let length =
                Some(size / dot(&direction, &image)).filter(|it| it.is_finite() && *it > 0.0)?;
            add_multiple(&mut solution, length, &direction);
            add_multiple(&mut residual, -length, &image);
            let mut next = chain.solve(&residual);
            let before = std::mem::replace(&mut size, dot(&residual, &next));
            add_multiple(&mut next, size / before, &direction);
            direction = next;
        }
        None
    }
}

/// The factored tridiagonal part. Of exact and right-censored times, it is all of the nodes' part.
struct Chain {
    pivots: Vec<f64>,
    /// The weight of the edge from each node to the next, over its pivot.
    shares: Vec<f64>,
}

impl Chain {
    fn of(curvature: &Curvature) -> Self {
        let own = curvature.block.iter().step_by(curvature.width() + 1);
        let mut pivots: Vec<f64> = curvature.diagonal.iter().chain(own).copied().collect();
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

    fn solve(&self, target: &[f64]) -> Vec<f64> {
        let (mut values, mut carried) = (target.to_vec(), 0.0);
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
