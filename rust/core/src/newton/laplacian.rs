//! This module solves linear systems whose matrix is a weighted graph's Laplacian plus a
//! non-negative diagonal.
//!
//! The names are those of an electrical network. A link's weight is a conductance, and the diagonal
//! is each node's conductance to the *ground*. The right-hand side is the current that flows into
//! each node, and the solution is the nodes' *potentials*.

use approx_chol::input;
use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::Llt;
use faer::sparse::{SparseColMat, Triplet};
use faer::{MatMut, Side};

/// Each cycle of the graph adds to a dense corner of the exact factor. Beyond this many, that costs
/// too much.
const MOST_CYCLES: usize = 2_000;

/// A `Laplacian` is the matrix of the quadratic form Σ weight × (yₐ − y_b)² + Σ grounding × y²,
/// where the first sum is over links and the second over nodes.
pub(super) struct Laplacian {
    /// Holds the first end of every link, and the second.
    ends: [Vec<u32>; 2],
    /// Holds the weight of each link.
    weights: Vec<f64>,
    /// Holds each node's weight towards the ground.
    grounding: Vec<f64>,
}

/// A `Factor` is a Cholesky factor of a Laplacian.
pub(super) enum Factor {
    /// The sparse factor is exact.
    Exact(Llt<usize, f64>),
    /// The factor is the approximate one of Gao, Kyng and Spielman (2023), which stays sparse on
    /// any graph.
    Approximate(approx_chol::Factor<f64>),
}

impl Laplacian {
    /// Returns the Laplacian of this many nodes without links.
    pub fn new(nodes: usize) -> Self {
        Self { ends: Default::default(), weights: Vec::new(), grounding: vec![0.0; nodes] }
    }

    /// Links two nodes with this weight. An end that is `None` is the ground.
    pub fn link(&mut self, ends: [Option<u32>; 2], weight: f64) {
        match ends {
            [Some(a), Some(b)] if weight > 0.0 => {
                self.ends[0].push(a);
                self.ends[1].push(b);
                self.weights.push(weight);
            }
            [Some(node), None] | [None, Some(node)] => self.grounding[node as usize] += weight,
            _ => {}
        }
    }

    /// Returns the matrix times the potentials, which is the current that flows out of each node.
    pub fn times(&self, potentials: &[f64]) -> Vec<f64> {
        let mut outflows: Vec<f64> =
            potentials.iter().zip(&self.grounding).map(|(y, weight)| y * weight).collect();
        for (a, b, weight) in self.links() {
            let current = weight * (potentials[a] - potentials[b]);
            outflows[a] += current;
            outflows[b] -= current;
        }
        outflows
    }

    /// Returns the exact factor if that is cheap, and otherwise the approximate one. Returns `None`
    /// if the weights are too extreme for both.
    pub fn factor(&self) -> Option<Factor> {
        let mut is_linked = vec![false; self.grounding.len()];
        self.ends.iter().flatten().for_each(|&node| is_linked[node as usize] = true);
        let linked = is_linked.iter().filter(|&&linked| linked).count();
        let is_tangled = self.weights.len() > linked + MOST_CYCLES;
        // Rounding can defeat the exact factor, whose pivots are differences.
        (!is_tangled).then(|| self.exact_factor()).flatten().or_else(|| self.approximate_factor())
    }

    /// Returns the sparse Cholesky factor, or `None` if a pivot is not positive.
    fn exact_factor(&self) -> Option<Factor> {
        let mut diagonal = self.grounding.clone();
        let mut entries = Vec::with_capacity(self.weights.len() + diagonal.len());
        for (a, b, weight) in self.links() {
            diagonal[a] += weight;
            diagonal[b] += weight;
            entries.push(Triplet::new(a.min(b), a.max(b), -weight));
        }
        entries.extend(diagonal.iter().enumerate().map(|(j, &entry)| Triplet::new(j, j, entry)));
        let matrix = SparseColMat::try_new_from_triplets(diagonal.len(), diagonal.len(), &entries);
        matrix.ok()?.sp_cholesky(Side::Upper).ok().map(Factor::Exact)
    }

    /// Returns the approximate Cholesky factor, or `None` if it cannot be made.
    fn approximate_factor(&self) -> Option<Factor> {
        let [from, to] = &self.ends;
        let links = input::Laplacian::weighted(self.grounding.len(), from, to, &self.weights);
        let matrix = input::Sddm::new(links.ok()?, &self.grounding).ok()?;
        approx_chol::factorize(matrix).ok().map(Factor::Approximate)
    }

    /// Iterates over the two ends and the weight of each link.
    fn links(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let ends = self.ends[0].iter().zip(&self.ends[1]);
        ends.zip(&self.weights).map(|((&a, &b), &weight)| (a as usize, b as usize, weight))
    }
}

impl Factor {
    /// Returns the potentials that these inflows cause, exactly or approximately as the factor is.
    pub fn solve(&self, inflows: &[f64]) -> Vec<f64> {
        match self {
            Self::Exact(factor) => {
                let mut solved = inflows.to_vec();
                factor.solve_in_place(MatMut::from_column_major_slice_mut(
                    &mut solved,
                    inflows.len(),
                    1,
                ));
                solved
            }
            Self::Approximate(factor) => factor.solve(inflows).expect("there is one for each node"),
        }
    }
}
