//! This module finds upper likelihood-ratio confidence limits for the probability of a set of
//! times.
//!
//! The limit is the largest mass θ that a distribution can give the set while its *loss* D, the
//! fall in log-likelihood from the maximum, is at most a critical value c, called the *cut*.
//!
//! Adding a row of weight λ on the set adds the Lagrange term λ log θ. The fit with that row has
//! the highest likelihood among distributions that give the set its mass θ, and both θ and D rise
//! with λ. By duality, no distribution that loses less than c has more than θ exp((c − D) / λ)
//! there. The search is for the λ at which D = c, where that bound is attained.

use rayon::prelude::*;

use crate::cells::Problem;
use crate::fit::fit_from;
use crate::{
    Control, Error, Fit, Options, Rectangles, Result, Sample, Span, Support, delayed_entry, newton,
    row_sums,
};

/// The search ends when √(D / c) is this near one. The limit's error is of second order in it.
const CLOSE_ENOUGH: f64 = 1e-3;
/// The search stops once a fit within the cut leaves less than this mass outside the set. The limit
/// is then 1 for all purposes, and rows of tiny weight could otherwise keep the search going.
const ALL_BUT: f64 = 1e-10;
/// The search for one limit gives up after this many fits.
const MOST_FITS: usize = 80;
/// A smaller loss for each unit of weight would drown in the rounding of the log-likelihood.
const LEAST_LOSS: f64 = 1e-12;
/// A set's own design effect may be shrunk towards that of the whole sample, which counts as this
/// many observations in their weighted mean.
const PRIOR_UNITS: f64 = 20.0;

/// A `Set` is the part of `domain` that is inside `rectangle`, or outside it.
#[derive(Debug, Clone, Copy)]
pub struct Set<'a> {
    /// Holds a span of atoms on each axis.
    pub rectangle: &'a [Span],
    /// Says whether the set is the rectangle's complement.
    pub outside: bool,
    /// Holds for each axis the atoms at which a time can lie.
    pub domain: &'a [Span],
}

/// `Cuts` are critical values for the fall in log-likelihood, before any design effect scales them.
#[derive(Debug, Clone, Copy)]
pub struct Cuts {
    /// Applies to a set to which the estimate gives some mass.
    pub usual: f64,
    /// Applies to a set to which the estimate gives no mass.
    pub empty: f64,
}

/// A `Limit` is the upper confidence limit of a set's probability.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limit {
    /// Holds the most mass that the set can have.
    pub mass: f64,
    /// Says whether the search for λ converged, and so did the unrestricted fit and the last fit.
    pub converged: bool,
}

/// Returns the upper limit of each set's mass. `fit` is any fit of the sample, converged or not.
pub fn likelihood_limits(
    sample: &Sample,
    fit: &Fit,
    sets: &[Set],
    cuts: Cuts,
    control: &Control,
) -> Result<Vec<Limit>> {
    let best = fit_from(sample, Some(fit), &Options::default(), control)?;
    let is_weighted = sample.weights.iter().any(|&weight| weight != sample.weights[0]);
    let fitted = is_weighted.then(|| log_probabilities(sample, &best, control)).transpose()?;
    let profile = Profile { sample, best: &best, fitted, cuts, control };
    let limit = |set: &Set| profile.limit(&set.pieces()).inspect(|_| control.finish_fit());
    sets.par_iter().with_max_len(1).map(limit).collect()
}

impl Set<'_> {
    /// Returns disjoint rectangles that make up the set.
    fn pieces(&self) -> Rectangles {
        let mut pieces = Rectangles::new(self.domain.len());
        let mut offer = |piece: &[Span]| {
            if piece.iter().all(|span| span.start < span.end) {
                pieces.push(piece.iter().copied());
            }
        };
        let mut rest = self.domain.to_vec();
        for (axis, &side) in self.rectangle.iter().enumerate() {
            let whole = rest[axis];
            let end = side.end.max(side.start);
            for beyond in [Span::new(0, side.start), Span::new(end, u32::MAX)] {
                rest[axis] = whole.intersect(beyond);
                if self.outside {
                    offer(&rest);
                }
            }
            rest[axis] = whole.intersect(side);
        }
        if !self.outside {
            offer(&rest);
        }
        pieces
    }
}

/// A `Profile` holds what the searches for all sets' limits share.
struct Profile<'a> {
    /// Holds the rows.
    sample: &'a Sample,
    /// Holds the unrestricted maximum of the likelihood.
    best: &'a Fit,
    /// Holds each row's log probability under `best`, if the sampling weights are unequal.
    fitted: Option<Vec<f64>>,
    /// Says how much log-likelihood may be lost.
    cuts: Cuts,
    /// Lets the caller stop the searches.
    control: &'a Control,
}

impl Profile<'_> {
    /// Returns the limit of one set, given as disjoint rectangles, by searching for the weight λ.
    fn limit(&self, set: &Rectangles) -> Result<Limit> {
        self.control.check()?;
        let mut fit = drawn_into(self.best, set);
        let (inside, outside) = split_mass(&fit, set);
        if set.is_empty() || outside == 0.0 {
            let mass = if outside == 0.0 { 1.0 } else { 0.0 };
            return Ok(Limit { mass, converged: true });
        }
        let total: f64 = self.sample.row_weights().sum();
        let cut = if inside == 0.0 { self.cuts.empty } else { self.cuts.usual };
        let scaled = |design_effect: f64| f64::max(cut * design_effect, LEAST_LOSS * total);
        let overall = mean_weight(self.sample, |_| 1.0).0;

        // The first guess is a binomial's, allowing for some information lost to censoring.
        let loss = scaled(overall);
        let mut search = Search::from(loss + (loss * total * inside / outside).sqrt());
        let mut tilted = Tilted::new(self.sample, set);
        let mut mass = 1.0;
        for _ in 0..MOST_FITS {
            let weight = search.weight;
            let tolerance = (1e-5 * weight / total).clamp(1e-12, 1e-6);
            fit = match tilted.fit(weight, &fit, tolerance, self.control) {
                // The set holds a time at which nobody is at risk, so mass there costs nothing.
                Err(Error::NoMaximiser { .. }) => return Ok(Limit { mass: 1.0, converged: true }),
                result => result?,
            };
            let (inside, outside) = split_mass(&fit, set);
            let log_inside = if inside < 0.5 { inside.ln() } else { (-outside).ln_1p() };
            let lost = self.best.log_likelihood - (fit.log_likelihood - weight * log_inside);
            let allowed = scaled(self.design_effect(&fit, overall)?);
            mass = (log_inside + (allowed - lost) / weight).exp().min(1.0);
            let ratio = (lost / allowed).max(0.0).sqrt();
            if (outside < ALL_BUT && ratio < 1.0) || !search.advance(ratio) {
                let is_best = self.best.gap <= Options::default().tolerance;
                return Ok(Limit { mass, converged: is_best && fit.gap <= 100.0 * tolerance });
            }
        }
        Ok(Limit { mass, converged: false })
    }

    /// Returns Rao and Scott's scale for the likelihood ratio: the variance of the weighted score
    /// over the weighted information, both in the direction from the best fit to this one.
    fn design_effect(&self, fit: &Fit, overall: f64) -> Result<f64> {
        let Some(fitted) = &self.fitted else { return Ok(overall) };
        let moved = log_probabilities(self.sample, fit, self.control)?;
        // This is the squared Hellinger distance, which no one row with little mass can dominate.
        let distance = |row: usize| ((moved[row] - fitted[row]) / 2.0).exp_m1().powi(2) + 1e-20;
        let (local, units) = mean_weight(self.sample, distance);
        // In a tail, the local design effect rests on a few observations, and heavily weighted ones
        // that the sample missed would raise it. So it is shrunk to the overall one, but only
        // upwards.
        let shrunk = (units * local + PRIOR_UNITS * overall) / (units + PRIOR_UNITS);
        Ok(if local.is_finite() { local.max(shrunk) } else { overall })
    }
}

/// Returns Σ a w / Σ a, the weighted mean of the sampling weights w, and its effective sample size
/// (Σ a)² / Σ a². The sums are over observations, and a is w × the `importance` of their row.
fn mean_weight(sample: &Sample, importance: impl Fn(usize) -> f64) -> (f64, f64) {
    let mut sum = 0.0;
    let mut total = 0.0;
    let mut squares = 0.0;
    for (row, (count, weight)) in sample.counts.iter().zip(&sample.weights).enumerate() {
        let part = weight * importance(row);
        sum += count * part * weight;
        total += count * part;
        squares += count * part * part;
    }
    (sum / total, total * total / squares)
}

/// Returns each row's log probability under the fit, conditional on its entry if that is delayed.
fn log_probabilities(sample: &Sample, fit: &Fit, control: &Control) -> Result<Vec<f64>> {
    let mut inside = row_sums(&sample.rows, &fit.regions, &fit.masses, control)?;
    if let Some(entry) = &sample.entry {
        let end = fit.regions.extent(0) as u32;
        let seen = entry.iter().map(|&start| Span::new(start, end)).collect();
        let seen = row_sums(&Rectangles::from_items(1, seen), &fit.regions, &fit.masses, control)?;
        inside.iter_mut().zip(seen).for_each(|(inside, seen)| *inside /= seen);
    }
    Ok(inside.into_iter().map(f64::ln).collect())
}

/// Returns the first piece of the set that overlaps the region, if any does.
fn touching<'a>(set: &'a Rectangles, region: &[Span]) -> Option<&'a [Span]> {
    set.iter().find(|piece| piece.iter().zip(region).all(|(a, &b)| a.overlaps(b)))
}

/// Returns the fit with each region that overlaps the set shrunk to its part in one piece of the
/// set. The masses are unchanged, so the set gets as much mass as this fit allows.
fn drawn_into(fit: &Fit, set: &Rectangles) -> Fit {
    let mut regions = Rectangles::new(set.axes());
    for region in fit.regions.iter() {
        let piece = touching(set, region).unwrap_or(region);
        regions.push(region.iter().zip(piece).map(|(a, &b)| a.intersect(b)));
    }
    Fit { regions, masses: fit.masses.clone(), ..*fit }
}

/// Returns the mass inside the set and outside it, for regions that do not straddle its edge.
fn split_mass(fit: &Fit, set: &Rectangles) -> (f64, f64) {
    let mut inside = 0.0;
    let mut outside = 0.0;
    for (region, mass) in fit.regions.iter().zip(&fit.masses) {
        if touching(set, region).is_some() {
            inside += mass;
        } else {
            outside += mass;
        }
    }
    (inside, outside)
}

/// A `Tilted` likelihood is that of the sample with one more row, which lies on the set.
enum Tilted {
    /// Without delayed entry, the likelihood is maximised in the masses.
    Masses(Problem),
    /// With delayed entry, the likelihood is maximised in the hazards. The set must be one
    /// interval.
    Hazards(Sample),
}

impl Tilted {
    /// Adds the set's row to the sample. Under delayed entry it enters with the earliest row.
    fn new(sample: &Sample, set: &Rectangles) -> Self {
        let Some(entry) = &sample.entry else {
            return Self::Masses(Problem::with_union(sample, set));
        };
        let mut rows = sample.rows.clone();
        rows.push(set[0].iter().copied());
        let first = entry.iter().min().copied();
        Self::Hazards(Sample {
            rows,
            entry: Some(entry.iter().copied().chain(first).collect()),
            counts: [&sample.counts[..], &[1.0]].concat(),
            weights: [&sample.weights[..], &[1.0]].concat(),
        })
    }

    /// Gives the set's row this weight, and maximises the likelihood from `start`.
    fn fit(&mut self, weight: f64, start: &Fit, tolerance: f64, control: &Control) -> Result<Fit> {
        let options = Options { tolerance, ..Options::default() };
        match self {
            Self::Masses(problem) => {
                problem.weigh_union(weight);
                let solution =
                    newton::solve(problem, Some(start.as_start(problem)), &options, control)?;
                solution.into_fit(problem, Support::Grid, control)
            }
            Self::Hazards(sample) => {
                *sample.weights.last_mut().expect("the set's row is there") = weight;
                let entry = sample.entry.as_deref().expect("hazards are for delayed entry");
                delayed_entry::solve(sample, entry, Some(start), &options, control)
            }
        }
    }
}

/// A `Search` finds the weight λ at which the ratio √(D / c), which rises with λ, is one. It takes
/// secant steps in log ratio against log λ, and bisects if a step would leave the bracket.
struct Search {
    /// Holds the weight to try next.
    weight: f64,
    /// Holds the nearest weights known to give a ratio below one and above one.
    bracket: (f64, f64),
    /// Holds the weight that was tried last, and its ratio.
    previous: Option<(f64, f64)>,
}

impl From<f64> for Search {
    /// Starts a search at this weight.
    fn from(weight: f64) -> Self {
        Self { weight, bracket: (0.0, f64::INFINITY), previous: None }
    }
}

impl Search {
    /// Takes the ratio at the present weight, and says whether there is a next one to try.
    fn advance(&mut self, ratio: f64) -> bool {
        if ratio < 1.0 {
            self.bracket.0 = self.weight;
        } else {
            self.bracket.1 = self.weight;
        }
        let (low, high) = self.bracket;
        if (ratio - 1.0).abs() < CLOSE_ENOUGH || high < low * (1.0 + 1e-6) {
            return false;
        }
        // In the regular case the ratio is proportional to the weight.
        let power = self
            .previous
            .replace((self.weight, ratio))
            .map_or(1.0, |(weight, before)| (ratio / before).ln() / (self.weight / weight).ln());
        let power = if power > 0.0 && power.is_finite() { power } else { 1.0 };
        let next = self.weight * ratio.powf(-1.0 / power).clamp(0.125, 8.0);
        self.weight = if low < next && next < high { next } else { (low * high).sqrt() };
        true
    }
}
