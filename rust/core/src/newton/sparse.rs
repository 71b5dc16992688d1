//! The Hessian as an operator, solved by conjugate gradients.
//!
//! Exact times make rows that are points or lines, and these carry most of the curvature. The
//! preconditioner is D + Aᵀ C A, where A and C are the lines' incidence and curvatures, and D is
//! the diagonal of all other rows. It is factored as [D Aᵀ; A −C⁻¹], which stays far sparser.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

use super::model::{Hessian, Model, Solved};
use crate::incidence::members;
use crate::table::Lists;
use crate::{Control, Result};

/// Fewer points than this are not worth it.
const LEAST_POINTS: usize = 250;
/// On one axis, more points than this are never factored densely.
const MOST_DENSE: usize = 8_000;
/// Conjugate gradients win where points and lines make up this much of the average diagonal entry.
const LEAST_CAPTURED: f64 = 0.18;
/// Each cycle through crossing lines adds to a dense corner of the factor. With more than this, the
/// diagonal alone is the faster preconditioner.
const MOST_CYCLES: usize = 1_500;

pub(super) struct Sparse<'a> {
    model: &'a Model<'a>,
    /// The diagonal of H, and that less the part of the `lines`.
    diagonal: &'a [f64],
    rest: Vec<f64>,
    /// The points on each line, and its curvature.
    lines: Lists<usize>,
    curvatures: Vec<f64>,
    analysis: Option<Analysis>,
    /// Whether the preconditioner stands in for H, which pays while it cannot be factored.
    is_rough: bool,
}

/// The preconditioner's upper triangle by column: the points, then the lines.
struct Analysis {
    /// The points that are joined to their lines.
    joined: Vec<bool>,
    pattern: Lists<usize>,
    symbolic: SymbolicCholesky<usize>,
}

impl<'a> Sparse<'a> {
    /// `None` where points and lines hold too little of the curvature. `diagonal` is that of H.
    pub fn if_suited(model: &'a Model<'a>, diagonal: &'a [f64]) -> Option<Self> {
        let size = diagonal.len();
        if size < LEAST_POINTS {
            return None;
        }
        let sizes = model.incidence.rough_row_sums(&vec![1.0; size]);
        let is_line = |row: usize| sizes[row] > 1.0 && model.thin.get(row) == Some(&true);
        // Where many lines share each point, as on a coarse lattice, their factor would be dense.
        let use_lines =
            (0..sizes.len()).filter(|&row| is_line(row)).map(|row| sizes[row]).sum::<f64>()
                <= 4.0 * size as f64;
        let diagonal_of = |is_counted: &dyn Fn(usize) -> bool| {
            let counted = model
                .curvatures
                .iter()
                .enumerate()
                .map(|(row, &c)| if is_counted(row) { c } else { 0.0 });
            model.incidence.gram_diagonal(&counted.collect::<Vec<_>>())
        };
        let captured = diagonal_of(&|row| sizes[row] == 1.0 || (use_lines && is_line(row)));
        let shares =
            captured.iter().zip(diagonal).map(|(part, whole)| part / whole.max(f64::MIN_POSITIVE));
        let share = shares.map(|share| share.clamp(0.0, 1.0)).sum::<f64>() / size as f64;
        if share < LEAST_CAPTURED && (size < MOST_DENSE || model.incidence.points().axes() > 1) {
            return None;
        }
        let (mut lines, mut curvatures) =
            (Lists { starts: vec![0], items: Vec::new() }, Vec::new());
        model.incidence.for_rows(&|row| use_lines && is_line(row), &mut |row, runs| {
            lines.items.extend(members(runs));
            lines.close_list();
            curvatures.push(model.curvatures[row]);
        });
        let mut rest = Vec::new();
        if !curvatures.is_empty() {
            // The floor keeps a factorisation without pivoting stable.
            rest = diagonal_of(&|row| !is_line(row));
            rest.iter_mut().zip(diagonal).for_each(|(part, whole)| *part = part.max(1e-8 * whole));
        }
        let mut sparse =
            Self { model, diagonal, rest, lines, curvatures, analysis: None, is_rough: false };
        sparse.is_rough = sparse.is_tangled(&model.first_free());
        Some(sparse)
    }

    /// `None` if there are no lines, or if their factor would be too large.
    fn analyse(&self, free: &[bool]) -> Option<Analysis> {
        let size = free.len();
        if self.curvatures.is_empty() || self.is_tangled(free) {
            return None;
        }
        let mut pattern = Lists { starts: (0..=size).collect(), items: (0..size).collect() };
        for (line, points) in self.lines.iter().enumerate() {
            pattern.items.extend(points.iter().filter(|&&point| free[point]));
            pattern.items.push(size + line);
            pattern.close_list();
        }
        let symbolic = factorize_symbolic_cholesky(
            structure(&pattern),
            Side::Upper,
            SymmetricOrdering::Amd,
            Default::default(),
        );
        Some(Analysis { joined: free.to_vec(), symbolic: symbolic.ok()?, pattern })
    }

    /// Whether the graph that joins the free points to their lines has too many cycles.
    fn is_tangled(&self, free: &[bool]) -> bool {
        let mut parents: Vec<usize> = (0..free.len()).collect();
        let mut cycles = 0;
        for points in self.lines.iter() {
            let mut line = None;
            for mut root in points.iter().copied().filter(|&point| free[point]) {
                while parents[root] != root {
                    parents[root] = parents[parents[root]];
                    root = parents[root];
                }
                cycles += usize::from(line == Some(root));
                parents[root] = *line.get_or_insert(root);
            }
        }
        cycles > MOST_CYCLES
    }

    /// Points that are not free are cut off from their lines.
    fn entries(&self, pattern: &Lists<usize>, ridge: &[f64], free: &[bool]) -> Vec<f64> {
        let on_free = |j: usize| if free[j] { self.rest[j] + ridge[j] } else { 1.0 };
        let mut entries: Vec<f64> = (0..free.len()).map(on_free).collect();
        for (column, curvature) in pattern.iter().skip(free.len()).zip(&self.curvatures) {
            let entry = |&row: &usize| free.get(row).map_or(-1.0 / curvature, |&free| free.into());
            entries.extend(column.iter().map(entry));
        }
        entries
    }
}

fn structure(pattern: &Lists<usize>) -> SymbolicSparseColMatRef<'_, usize> {
    SymbolicSparseColMatRef::new_checked(
        pattern.len(),
        pattern.len(),
        &pattern.starts,
        None,
        &pattern.items,
    )
}

impl Hessian for Sparse<'_> {
    fn times(&self, ridge: &[f64], vector: &[f64]) -> Vec<f64> {
        if !self.is_rough {
            return self.model.hessian_times(ridge, vector);
        }
        let diagonal = self.rest.iter().zip(ridge).map(|(rest, ridge)| rest + ridge);
        let mut product: Vec<f64> = diagonal.zip(vector).map(|(entry, v)| entry * v).collect();
        for (points, curvature) in self.lines.iter().zip(&self.curvatures) {
            let sum = curvature * points.iter().map(|&j| vector[j]).sum::<f64>();
            points.iter().for_each(|&j| product[j] += sum);
        }
        product
    }

    fn sharpen(&mut self) -> bool {
        std::mem::take(&mut self.is_rough)
    }

    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Solved>> {
        let serves = |analysis: &Analysis| free.iter().zip(&analysis.joined).all(|(a, b)| a <= b);
        self.analysis = self.analysis.take().filter(serves).or_else(|| self.analyse(free));
        let Some(Analysis { pattern, symbolic, .. }) = &self.analysis else {
            let inverse =
                |j: usize| if free[j] { 1.0 / (self.diagonal[j] + ridge[j]) } else { 0.0 };
            let inverses: Vec<f64> = (0..free.len()).map(inverse).collect();
            let divide =
                |residual: &[f64]| residual.iter().zip(&inverses).map(|(r, d)| r * d).collect();
            return self
                .model
                .conjugate_gradients(&|v| self.times(ridge, v), free, target, divide, control)
                .map(Some);
        };
        let scratch = symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let mut buffer =
            MemBuffer::new(scratch.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)));
        let stack = MemStack::new(&mut buffer);
        let (entries, mut values) =
            (self.entries(pattern, ridge, free), vec![0.0; symbolic.len_val()]);
        let matrix = SparseColMatRef::new(structure(pattern), &entries);
        let Ok(factor) = symbolic.factorize_numeric_ldlt(
            &mut values,
            matrix,
            Side::Upper,
            Default::default(),
            Par::Seq,
            stack,
            Default::default(),
        ) else {
            return Ok(None);
        };
        let precondition = |residual: &[f64]| {
            let mut solved = residual.to_vec();
            solved.resize(pattern.len(), 0.0);
            let column = MatMut::from_column_major_slice_mut(&mut solved, pattern.len(), 1);
            factor.solve_in_place_with_conj(Conj::No, column, Par::Seq, stack);
            solved.truncate(residual.len());
            solved
        };
        self.model
            .conjugate_gradients(&|v| self.times(ridge, v), free, target, precondition, control)
            .map(Some)
    }
}
