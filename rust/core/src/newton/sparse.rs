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

use super::model::{Hessian, Model, dot};
use crate::incidence::members;
use crate::table::Lists;
use crate::{Control, Result};

/// Fewer points than this are always factored densely, and more than that never.
const DENSE_SIZES: std::ops::Range<usize> = 250..8_000;
/// Conjugate gradients win where points and lines make up this much of the average diagonal entry.
const LEAST_CAPTURED: f64 = 0.18;
/// An unfinished solve still gains, and the next round goes on from it.
const MOST_STEPS: usize = 500;
/// The most entries in the preconditioner's factor: about half a second's work.
const MOST_FILL: usize = 6_000_000;

pub(super) struct Sparse<'a> {
    model: &'a Model<'a>,
    /// The diagonal of H, less the part of the `lines`.
    diagonal: Vec<f64>,
    lines: Option<Lines>,
}

/// The preconditioner's upper triangle by column: the points, then the lines.
struct Lines {
    pattern: Lists<usize>,
    curvatures: Vec<f64>,
    symbolic: SymbolicCholesky<usize>,
}

impl<'a> Sparse<'a> {
    /// `None` where a dense factorisation will be faster. `diagonal` is that of H.
    pub fn if_suited(model: &'a Model<'a>, diagonal: &[f64]) -> Option<Self> {
        let size = diagonal.len();
        if size < DENSE_SIZES.start {
            return None;
        }
        let sizes = model.incidence.row_sums(&vec![1.0; size]);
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
        if share < LEAST_CAPTURED && size < DENSE_SIZES.end {
            return None;
        }
        let lines = use_lines.then(|| Lines::new(model, is_line)).flatten();
        let mut rest = diagonal.to_vec();
        if lines.is_some() {
            // The floor keeps a factorisation without pivoting stable.
            let others = diagonal_of(&|row| !is_line(row));
            rest.iter_mut()
                .zip(others)
                .for_each(|(entry, other)| *entry = f64::max(other, 1e-8 * *entry));
        }
        Some(Self { model, diagonal: rest, lines })
    }

    /// Stops once no slope is left that is large beside the gap, since the step is provisional.
    fn conjugate_gradients(
        &self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        mut precondition: impl FnMut(&[f64]) -> Vec<f64>,
        control: &Control,
    ) -> Result<Vec<f64>> {
        let restrict = |mut vector: Vec<f64>| {
            vector
                .iter_mut()
                .zip(free)
                .for_each(|(value, &free)| *value = if free { *value } else { 0.0 });
            vector
        };
        let gap = self.model.gap;
        let accuracy = f64::max(gap * gap.sqrt().clamp(0.01, 0.03), self.model.tolerance / 10.0);
        let mut solution = vec![0.0; free.len()];
        let mut residual = restrict(target.to_vec());
        let (mut direction, mut previous) = (vec![0.0; free.len()], f64::INFINITY);
        for _ in 0..MOST_STEPS {
            control.check()?;
            if residual.iter().all(|slope| slope.abs() <= accuracy) {
                break;
            }
            let preconditioned = precondition(&residual);
            let norm = dot(&residual, &preconditioned);
            let kept = norm / std::mem::replace(&mut previous, norm);
            direction.iter_mut().zip(preconditioned).for_each(|(d, z)| *d = z + kept * *d);
            let product = restrict(self.times(ridge, &direction));
            let length = norm / dot(&direction, &product);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            solution.iter_mut().zip(&direction).for_each(|(x, d)| *x += length * d);
            residual.iter_mut().zip(product).for_each(|(r, h)| *r -= length * h);
        }
        Ok(solution)
    }
}

impl Lines {
    /// `None` if there are none, or if their factor would be too large.
    fn new(model: &Model, is_line: impl Fn(usize) -> bool) -> Option<Self> {
        let size = model.incidence.points();
        let mut pattern = Lists { starts: (0..=size).collect(), items: (0..size).collect() };
        let mut curvatures = Vec::new();
        for (row, runs) in model.incidence.rows().filter(|&(row, _)| is_line(row)) {
            pattern.items.extend(members(runs).filter(|&point| !model.redundant[point]));
            pattern.items.push(size + curvatures.len());
            pattern.close_list();
            curvatures.push(model.curvatures[row]);
        }
        if curvatures.is_empty() {
            return None;
        }
        let symbolic = factorize_symbolic_cholesky(
            structure(&pattern),
            Side::Upper,
            SymmetricOrdering::Amd,
            Default::default(),
        )
        .ok()?;
        (symbolic.len_val() <= MOST_FILL).then_some(Self { pattern, curvatures, symbolic })
    }

    /// Points that are not free are cut off from their lines.
    fn entries(&self, diagonal: &[f64], free: &[bool]) -> Vec<f64> {
        let mut entries = diagonal.to_vec();
        for (column, curvature) in self.pattern.iter().skip(free.len()).zip(&self.curvatures) {
            entries.extend(
                column
                    .iter()
                    .map(|&row| free.get(row).map_or(-1.0 / curvature, |&free| f64::from(free))),
            );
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
        self.model.hessian_times(ridge, vector)
    }

    fn solve(
        &mut self,
        ridge: &[f64],
        free: &[bool],
        target: &[f64],
        control: &Control,
    ) -> Result<Option<Vec<f64>>> {
        let on_free =
            |point: usize| if free[point] { self.diagonal[point] + ridge[point] } else { 1.0 };
        let diagonal: Vec<f64> = (0..free.len()).map(on_free).collect();
        let Some(lines) = &self.lines else {
            let divide =
                |residual: &[f64]| residual.iter().zip(&diagonal).map(|(r, d)| r / d).collect();
            return self.conjugate_gradients(ridge, free, target, divide, control).map(Some);
        };
        let symbolic = &lines.symbolic;
        let scratch = symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let mut buffer =
            MemBuffer::new(scratch.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)));
        let stack = MemStack::new(&mut buffer);
        let (entries, mut values) = (lines.entries(&diagonal, free), vec![0.0; symbolic.len_val()]);
        let matrix = SparseColMatRef::new(structure(&lines.pattern), &entries);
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
            solved.resize(lines.pattern.len(), 0.0);
            let column = MatMut::from_column_major_slice_mut(&mut solved, lines.pattern.len(), 1);
            factor.solve_in_place_with_conj(Conj::No, column, Par::Seq, stack);
            solved.truncate(residual.len());
            solved
        };
        self.conjugate_gradients(ridge, free, target, precondition, control).map(Some)
    }
}
