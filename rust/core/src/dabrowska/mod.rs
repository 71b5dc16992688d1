//! This module computes Dabrowska's (1988) estimate of the joint survival of two right-censored
//! times.
//!
//! S(s, t) is the product of both Kaplan–Meier curves and of a factor for every pair of event times
//! u ≤ s and v ≤ t. One sweep along the first axis visits those pairs, in time that grows with
//! their number and in memory that grows with the rows.
//!
//! Times are given as *atoms*: atom 2k is the k-th distinct time on an axis, and atom 2k + 1 is the
//! gap after it. A row's *position* on an axis is the atom of its time if it had the event, and
//! that of the gap after its time if it was censored.

mod influence;
mod masses;
mod sweep;

use rayon::prelude::*;

use crate::error::require;
use crate::{Control, Result};
pub use masses::{Masses, masses};
use sweep::Sweep;

/// `Pairs` are rows of two right-censored times. Rows without weight are left out.
#[derive(Debug, Clone, Copy)]
pub struct Pairs<'a> {
    /// Holds the position of each row's two times.
    pub positions: &'a [[u32; 2]],
    /// Holds each row's total weight.
    pub weights: &'a [f64],
    /// Holds each row's sum of squared weights, if variances are wanted.
    pub squares: Option<&'a [f64]>,
}

/// A `Survival` holds the estimate at each of the points that were asked for.
#[derive(Debug, Clone, PartialEq)]
pub struct Survival {
    /// Holds the joint survival.
    pub estimates: Vec<f64>,
    /// Holds the variances of the survival and distribution functions. It is empty without
    /// [`Pairs::squares`].
    pub variances: Vec<[f64; 2]>,
}

impl Pairs<'_> {
    /// Returns an error if the columns differ in length, or a weight is negative or not finite.
    fn check(&self) -> Result<()> {
        for column in [Some(self.weights), self.squares].into_iter().flatten() {
            require(column.len() == self.positions.len(), || {
                "the columns differ in length".into()
            })?;
            require(column.iter().all(|value| (0.0..f64::INFINITY).contains(value)), || {
                "a weight is negative or not finite".into()
            })?;
        }
        Ok(())
    }
}

/// Returns S(s, t) = P(T₁ > s, T₂ > t) at each of the `points`, which are pairs of atoms (s, t).
/// The result also has variances if the pairs have squared weights.
pub fn survival(pairs: Pairs, points: &[[u32; 2]], control: &Control) -> Result<Survival> {
    pairs.check()?;
    let mut order: Vec<usize> = (0..points.len()).collect();
    order.par_sort_by_key(|&point| points[point][0]);
    let mut lines: Vec<u32> = points.iter().map(|point| point[1]).collect();
    lines.par_sort_unstable();
    lines.dedup();

    let mut sweep = Sweep::new(pairs, Some(&lines));
    let mut estimates = vec![0.0; points.len()];
    let mut variances = vec![[0.0; 2]; if pairs.squares.is_some() { points.len() } else { 0 }];
    for level in order.chunk_by(|&a, &b| points[a][0] == points[b][0]) {
        while sweep.next_position().is_some_and(|next| next <= points[level[0]][0]) {
            sweep.step(control)?;
        }
        control.check()?;
        let survivals = sweep.survivals();
        let on_lines = sweep.variances(&survivals);
        for &point in level {
            let line = sweep.line_of(points[point][1]);
            estimates[point] = survivals[line][0];
            if let Some(on_lines) = &on_lines {
                variances[point] = on_lines[line];
            }
        }
    }
    control.finish_fit();
    Ok(Survival { estimates, variances })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Returns the estimate at one point straight from the product that defines it.
    fn slow(positions: &[[u32; 2]], weights: &[f64], [s, t]: [u32; 2]) -> f64 {
        let beyond = |u: u32, v: u32| -> f64 {
            let rows = positions.iter().zip(weights);
            rows.filter(|(row, _)| row[0] >= u && row[1] >= v).map(|(_, weight)| weight).sum()
        };
        let ratio = |above: f64, below: f64| if below > 0.0 { above / below } else { 1.0 };
        let events = |last: u32| (0..=last).step_by(2);
        let first = events(s).map(|u| ratio(beyond(u + 1, 0), beyond(u, 0)));
        let second = events(t).map(|v| ratio(beyond(0, v + 1), beyond(0, v)));
        let both = events(s).flat_map(|u| events(t).map(move |v| (u, v))).map(|(u, v)| {
            ratio(beyond(u, v) * beyond(u + 1, v + 1), beyond(u + 1, v) * beyond(u, v + 1))
        });
        first.chain(second).chain(both).product()
    }

    proptest! {
        #[test]
        fn equals_the_product_and_its_numerical_derivative(
            rows in prop::collection::vec(([1..14u32, 1..14u32], 0..4u32), 1..30),
            points in prop::collection::vec([0..15u32, 0..15u32], 1..6),
        ) {
            let positions: Vec<_> = rows.iter().map(|row| row.0).collect();
            let weights: Vec<_> = rows.iter().map(|row| 0.7 * f64::from(row.1)).collect();
            let squares: Vec<_> = weights.iter().map(|weight| weight * weight).collect();
            let pairs = Pairs { positions: &positions, weights: &weights, squares: Some(&squares) };
            let estimated = survival(pairs, &points, &Control::default()).unwrap();
            for (index, &point) in points.iter().enumerate() {
                let functions = |row: usize, by: f64| {
                    let mut weights = weights.clone();
                    weights[row] *= by;
                    let [both, first, second] = [point, [point[0], 0], [0, point[1]]]
                        .map(|point| slow(&positions, &weights, point));
                    [both, 1.0 - first - second + both]
                };
                prop_assert!((estimated.estimates[index] - functions(0, 1.0)[0]).abs() < 1e-12);
                for of in 0..2 {
                    let slope = |row| (functions(row, 1.00001)[of] - functions(row, 0.99999)[of]) / 2e-5;
                    let variance: f64 = (0..rows.len()).map(|row| slope(row).powi(2)).sum();
                    prop_assert!((estimated.variances[index][of] - variance).abs() < 1e-8);
                }
            }
        }
    }

    #[test]
    fn stops_when_interrupted() {
        let control = Control::default();
        control.interrupt();
        let pairs = Pairs { positions: &[[2, 2]], weights: &[1.0], squares: None };
        assert_eq!(survival(pairs, &[[2, 2]], &control), Err(crate::Error::Interrupted));
        assert_eq!(masses(pairs, &control), Err(crate::Error::Interrupted));
    }
}
