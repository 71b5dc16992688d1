//! This module has conjugate gradients, in the flexible form that allows an inexact preconditioner.

use crate::{Control, Result};

/// A solve stops after this many steps. An unfinished solve still gains, and the next round goes on
/// from it.
const MOST_STEPS: usize = 500;

/// Solves H x = `target` for a positive definite H, until the residual `is_small`.
///
/// `times` multiplies by H, and `precondition` by an approximation of its inverse. Returns x and
/// the residual, target − H x.
pub(super) fn conjugate_gradients(
    times: impl Fn(&[f64]) -> Vec<f64>,
    target: Vec<f64>,
    mut precondition: impl FnMut(&[f64]) -> Result<Vec<f64>>,
    is_small: impl Fn(&[f64]) -> bool,
    control: &Control,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let mut solution = vec![0.0; target.len()];
    let mut residual = target;
    let mut last: Option<(Vec<f64>, Vec<f64>, f64)> = None;
    for _ in 0..MOST_STEPS {
        control.check()?;
        if is_small(&residual) {
            break;
        }
        let mut direction = precondition(&residual)?;
        if let Some((before, product, curvature)) = &last {
            let overlap = dot(&direction, product) / curvature;
            add_multiple(&mut direction, -overlap, before);
        }
        let product = times(&direction);
        let curvature = dot(&direction, &product);
        let length = dot(&direction, &residual) / curvature;
        if !(curvature > 0.0 && length.is_finite()) {
            break;
        }
        add_multiple(&mut solution, length, &direction);
        add_multiple(&mut residual, -length, &product);
        last = Some((direction, product, curvature));
    }
    Ok((solution, residual))
}

/// Adds `factor` × `values` to `sums`, entry by entry.
pub(super) fn add_multiple(sums: &mut [f64], factor: f64, values: &[f64]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// Returns the largest absolute value, or 0 if there is none.
pub(super) fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, |most, value| if value.abs() > most { value.abs() } else { most })
}

/// Returns the inner product of two vectors of the same length.
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    // There are four sums, so that the additions overlap.
    let (a, a_rest) = a.as_chunks::<4>();
    let (b, b_rest) = b.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (a, b) in a.iter().zip(b) {
        (0..4).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}
