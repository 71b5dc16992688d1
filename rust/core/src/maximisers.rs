//! This module finds what all maximisers of the likelihood have in common, since the masses need
//! not be unique.
//!
//! A region's *gradient* is Σ (row's share of the weight) / (row's probability) over the rows that
//! contain, or *hold*, it. At a maximum no gradient exceeds one, and only regions with a gradient
//! of one can have mass. The *gap* is the largest gradient less one.

use crate::cells::{Problem, pulls};
use crate::incidence::{Incidence, curve_order};
use crate::intersections::{Filter, search};
use crate::pricing::to_fixed_point;
use crate::{Control, Fit, Options, Rectangles, Result, Sample, Support, newton};

/// The fit is refined to this gap, or as far as rounding allows, so that a gradient of one stands
/// out from those just below.
const REFINED_GAP: f64 = 1e-12;
/// A gradient this close to one counts as one.
const TIGHT: f64 = 1e-8;

/// `Maximisers` describe all distributions of the highest likelihood. Every maximiser puts all its
/// mass on `regions`, and gives each row the probability that `refined` gives it.
#[derive(Debug, Clone)]
pub struct Maximisers {
    /// Holds the maximal intersections with a gradient of one, as spans of atoms.
    pub regions: Rectangles,
    /// Holds one maximiser, computed to a very small gap.
    pub refined: Fit,
}

/// Returns the regions on which a maximiser can put mass, and a refined fit.
///
/// `fit` is any fit of the sample, converged or not. More than `limit` regions is an error.
pub fn maximisers(sample: &Sample, fit: &Fit, limit: u64, control: &Control) -> Result<Maximisers> {
    let problem = Problem::new(sample);
    let start = fit.as_start(&problem);
    let options = Options { tolerance: REFINED_GAP, ..Options::default() };
    let solution = newton::solve(&problem, Some(start), &options, control)?;
    let incidence = Incidence::new(&problem.rows, &solution.points, control)?;
    let pulls = pulls(&problem.shares, &incidence.row_sums(&solution.masses));
    let (pulls, unit) = to_fixed_point(&pulls);
    let filter = Filter { pulls: &pulls, least: ((1.0 - TIGHT) * unit) as i64 };
    Ok(Maximisers {
        regions: search(&problem.atoms, Some(filter), limit, control)?,
        refined: solution.into_fit(&problem, Support::Maximal, control)?,
    })
}

/// Returns for each row the sum of `values` over the `regions` that it holds.
///
/// The regions must be maximal intersections, and `values` has an entry for each.
pub fn row_sums(
    rows: &Rectangles,
    regions: &Rectangles,
    values: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    let (incidence, order) = incidence(rows, regions, control)?;
    Ok(incidence.row_sums(&order.iter().map(|&region| values[region]).collect::<Vec<_>>()))
}

/// Returns for each two `regions` the sum of `values` over the rows that hold both.
///
/// This is Aᵀ diag(values) A for the incidence matrix A, stored flat as regions × regions.
pub fn gram(
    rows: &Rectangles,
    regions: &Rectangles,
    values: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    let (incidence, order) = incidence(rows, regions, control)?;
    let lower = incidence.gram(values, control)?;
    let size = order.len();
    let mut matrix = vec![0.0; size * size];
    for (j, &one) in order.iter().enumerate() {
        for (k, &other) in order.iter().enumerate().skip(j) {
            matrix[one * size + other] = lower[j * size + k];
            matrix[other * size + one] = lower[j * size + k];
        }
    }
    Ok(matrix)
}

/// Returns the incidence of the rows with one point for each region, and the number of the region
/// that each point stands for.
///
/// A row holds a maximal intersection if it holds any point of it, so one corner is enough.
fn incidence(
    rows: &Rectangles,
    regions: &Rectangles,
    control: &Control,
) -> Result<(Incidence, Vec<usize>)> {
    let points = regions.map(|_, span| span.start);
    let order = curve_order(&points);
    Ok((Incidence::new(rows, &points.select(order.iter().copied()), control)?, order))
}
