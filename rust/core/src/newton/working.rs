//! This module restricts the likelihood to a few points, and takes the steps that improve their
//! masses.
//!
//! A *point* is a location that can carry mass, and a row *holds* the points inside its rectangle.
//! A row's *share* is its weight over the total weight, its *probability* is the mass that it
//! holds, and its *pull* is share / probability. A point's *gradient* is the sum of the pulls of
//! the rows that hold it, and the *gap* is the largest gradient less one.

use std::borrow::Cow;

use super::conjugate::dot;
use super::model::Model;
use super::pivoting::Tuning;
use crate::cells::{Problem, mean_log_likelihood, pulls};
use crate::incidence::{Incidence, Places, STIFF, curve_order, members};
use crate::table::Points;
use crate::{Control, Rectangles, Result, Span};

/// A step *nearly empties* a row if the relative change in the row's probability is below this,
/// which is a fall of over 90%. The quadratic model is then not to be trusted.
const EMPTIED: f64 = -0.9;
/// A mass below this is a *trace*, which may be dropped. At the default tolerance, a point whose
/// gradient is well below one has less mass than this.
const TRACE: f64 = 1e-7;

/// A `Working` set is the likelihood restricted to the support and the candidates for it.
pub(super) struct Working<'a> {
    /// Holds the points, in curve order.
    pub points: Points,
    /// Holds each point's mass, which may be zero.
    pub masses: Vec<f64>,
    /// Says which row here stands for each of the problem's, if they were merged. On one axis, many
    /// of them hold the same points. The fields below are then of the merged rows.
    merged_into: Option<Merger>,
    /// Holds each row's part of the total weight.
    shares: Cow<'a, [f64]>,
    /// Counts the rows to sum the likelihood over: the pieces of a union count once.
    counted: usize,
    /// Marks the rows that are a single cell wide on some axis.
    thin: &'a [bool],
    /// Says which rows hold which points.
    incidence: Incidence,
    /// Holds the mass inside each row.
    probabilities: Vec<f64>,
}

impl<'a> Working<'a> {
    /// Restricts the problem to these points, and computes each row's probability from the masses.
    pub fn new(
        problem: &'a Problem,
        points: &Points,
        masses: &[f64],
        control: &Control,
    ) -> Result<Self> {
        let order = curve_order(points);
        let masses: Vec<f64> = order.iter().map(|&point| masses[point]).collect();
        let points = points.select(order);
        let (merged_into, shares, incidence);
        if points.axes() == 1 && points.len().pow(2) < usize::min(8 * problem.rows.len(), 1 << 24) {
            let (rows, sums, merger) = merge_rows(problem, &points);
            incidence = Incidence::new(&rows, &points, control)?;
            merged_into = Some(merger);
            shares = Cow::Owned(sums);
        } else {
            incidence = Incidence::new(&problem.rows, &points, control)?.joining(problem.pieces);
            merged_into = None;
            shares = Cow::Borrowed(&problem.shares[..]);
        }
        let probabilities = incidence.row_sums(&masses);
        Ok(Self {
            points,
            masses,
            merged_into,
            counted: shares.len() - problem.pieces.saturating_sub(1),
            shares,
            thin: &problem.thin,
            incidence,
            probabilities,
        })
    }

    /// Returns share / probability for each of the problem's own rows, even if they are merged
    /// here.
    pub fn pulls_of(&self, problem: &Problem) -> Vec<f64> {
        let Some(Merger { keys, numbers }) = &self.merged_into else { return self.pulls() };
        let inverses: Vec<f64> = self.probabilities.iter().map(|p| p.recip()).collect();
        let pull = |(share, &key): (&f64, &u32)| share * inverses[numbers[key as usize] as usize];
        problem.shares.iter().zip(keys).map(pull).collect()
    }

    /// Returns Σ share × log probability.
    pub fn mean_log_likelihood(&self) -> f64 {
        mean_log_likelihood(&self.shares[..self.counted], &self.probabilities)
    }

    /// Returns the points with positive mass, and their masses.
    pub fn support(&self) -> (Points, Vec<f64>) {
        let kept = || (0..self.masses.len()).filter(|&point| self.masses[point] > 0.0);
        (self.points.select(kept()), kept().map(|point| self.masses[point]).collect())
    }

    /// Returns share / probability for each row here.
    fn pulls(&self) -> Vec<f64> {
        pulls(&self.shares, &self.probabilities)
    }

    /// Multiplies each mass by its gradient, which is one step of the self-consistent (EM)
    /// iteration. That at once corrects a mass that is too small by orders of magnitude, where a
    /// Newton step would only double it.
    pub fn rescale(&mut self) {
        let gradient = self.incidence.point_sums(&self.pulls());
        // The floor keeps rounding in the sums from emptying a row.
        self.masses.iter_mut().zip(gradient).for_each(|(mass, d)| *mass *= d.max(1e-9));
        self.normalise();
    }

    /// Sets to zero the tiny masses that no row needs, and returns whether there were any.
    ///
    /// Rescaling shrinks a needless mass without ever emptying it, and the gap does not see what is
    /// left. Such a point need lie in no maximal intersection, or in no row at all.
    pub fn drop_traces(&mut self) -> bool {
        let is_small = |mass: f64| 0.0 < mass && mass < TRACE;
        if !self.masses.iter().copied().any(is_small) {
            return false;
        }
        let gradient = self.incidence.point_sums(&self.pulls());
        let trace = |(&mass, d): (&f64, f64)| if is_small(mass) && d < 0.99 { mass } else { 0.0 };
        let traces: Vec<f64> = self.masses.iter().zip(gradient).map(trace).collect();
        // A row of very small weight may get much of its probability from a trace, which must stay.
        let lost = self.relative_changes(&traces);
        let needy: Vec<i64> = lost.iter().map(|&part| i64::from(part > 1e-3)).collect();
        let mut dropped = false;
        for (point, needed_by) in self.incidence.point_sums(&needy).into_iter().enumerate() {
            if traces[point] > 0.0 && needed_by == 0 {
                self.masses[point] = 0.0;
                dropped = true;
            }
        }
        if dropped {
            self.normalise();
        }
        dropped
    }

    /// Scales the masses to sum to one, and computes the rows' probabilities anew.
    fn normalise(&mut self) {
        let total: f64 = self.masses.iter().sum();
        self.masses.iter_mut().for_each(|mass| *mass /= total);
        self.probabilities = self.incidence.row_sums(&self.masses);
    }

    /// Moves the mass of points that lie in the same rows to one of them. Returns a mark for the
    /// others, and for the points that lie in no row.
    fn merge_twins(&mut self) -> Vec<bool> {
        let signatures = self.incidence.signatures();
        let mut order: Vec<usize> = (0..signatures.len()).collect();
        order.sort_unstable_by_key(|&point| (signatures[point], point));
        let mut redundant = vec![false; order.len()];
        for twins in order.chunk_by(|&a, &b| signatures[a] == signatures[b]) {
            for &twin in &twins[1..] {
                self.masses[twins[0]] += std::mem::take(&mut self.masses[twin]);
                redundant[twin] = true;
            }
            // No row holds it: a start taken from another sample can have such points.
            if signatures[twins[0]] == 0 {
                self.masses[twins[0]] = 0.0;
                redundant[twins[0]] = true;
            }
        }
        redundant
    }

    /// Takes a Newton step on Σ share × log probability − Σ mass, whose maximiser has total mass
    /// one.
    pub fn step(
        &mut self,
        tuning: &mut Tuning,
        gap: f64,
        tolerance: f64,
        control: &Control,
    ) -> Result<()> {
        let redundant = self.merge_twins();
        let pulls = self.pulls();
        let slopes: Vec<f64> = self.incidence.point_sums(&pulls).iter().map(|d| d - 1.0).collect();
        let curvatures: Vec<f64> =
            pulls.iter().zip(&self.probabilities).map(|(pull, p)| pull / p).collect();
        let model = Model {
            incidence: &self.incidence,
            curvatures: &curvatures,
            pulls: &pulls,
            is_stiff: curvatures.iter().any(|&curvature| curvature >= STIFF),
            slopes: &slopes,
            position: &self.masses,
            redundant: &redundant,
            thin: self.thin,
            gap,
            tolerance,
        };
        let mut step = model.maximise(tuning, control)?;
        let mut changes = self.relative_changes(&step);
        let empties_rows = changes.iter().any(|&change| change < EMPTIED);
        if empties_rows {
            let spared = self.spare_emptied_rows(&model, &step, &changes);
            if dot(&slopes, &spared) > dot(&slopes, &step) / 2.0 {
                changes = self.relative_changes(&spared);
                step = spared;
            }
        }
        let length = step_length(&self.shares[..self.counted], &changes, dot(&slopes, &step));
        self.masses.iter_mut().zip(step).for_each(|(mass, change)| *mass += length * change);
        self.normalise();
        if gap > 0.1 || length < 1.0 || empties_rows {
            self.rescale();
        }
        Ok(())
    }

    /// Returns the step's change of each row's probability, divided by that probability.
    fn relative_changes(&self, step: &[f64]) -> Vec<f64> {
        let mut changes = self.incidence.row_sums(step);
        changes.iter_mut().zip(&self.probabilities).for_each(|(change, p)| *change /= p);
        changes
    }

    /// Returns the step, amended so that the rows which it nearly empties keep some mass.
    ///
    /// The quadratic model misses that log probability falls to −∞ as a row empties. Shortening the
    /// whole step for one row of small weight would be slow. So one point in each such row keeps
    /// the mass at which the row's gain balances the other rows' loss, and the point is the one at
    /// which that mass is largest.
    fn spare_emptied_rows(&self, model: &Model, step: &[f64], changes: &[f64]) -> Vec<f64> {
        let curving = model.hessian_times(&vec![0.0; step.len()], step);
        let cost = |point: usize| f64::max(curving[point] - model.slopes[point], 0.0);
        let diagonal = self.incidence.gram_diagonal(model.curvatures);
        let mut spared = step.to_vec();
        self.incidence.for_rows(&|row| changes[row] < EMPTIED, &mut |row, runs| {
            let share = self.shares[row];
            let probability = self.probabilities[row];
            // The mass solves share / mass = cost + diagonal × mass. In the model, the row offsets
            // twice its present pull of that cost.
            let affordable = |point: usize| {
                let cost = cost(point) + 2.0 * share / probability;
                (point, 2.0 * share / (cost + (cost * cost + 4.0 * diagonal[point] * share).sqrt()))
            };
            let offers = members(runs).filter(|&point| !model.redundant[point]).map(affordable);
            if let Some((point, mass)) = offers.max_by(|a, b| a.1.total_cmp(&b.1)) {
                spared[point] =
                    spared[point].max(mass.max(1e-10 * probability) - self.masses[point]);
            }
        });
        spared
    }
}

/// Returns the first of the step lengths 1, 0.7, 0.7², … that is sure to raise the log-likelihood,
/// or 0 if none is.
///
/// `changes` holds the full step's relative change in each row's probability, and `slope` is the
/// objective's derivative along the step.
fn step_length(shares: &[f64], changes: &[f64], slope: f64) -> f64 {
    // The loss is r − log(1 + r). For small r rounding would swamp that, so a bound replaces it.
    let loss = |r: f64| match r {
        ..-0.999_999_999_999 => f64::INFINITY,
        -0.2..0.2 => r * r * (0.5 - 0.4 * r.min(0.0)),
        _ => r - r.ln_1p(),
    };
    let gains = |length: &f64| {
        let lost = shares.iter().zip(changes).map(|(share, change)| share * loss(length * change));
        lost.sum::<f64>() < 0.99 * length * slope
    };
    let lengths = std::iter::successors(Some(1.0), |length| Some(0.7 * length));
    lengths.take(40).find(gains).unwrap_or(0.0)
}

/// A `Merger` says which merged row stands for each of the problem's.
struct Merger {
    /// Holds each row's entry in a table of all runs of points.
    keys: Vec<u32>,
    /// Holds the merged row of each entry of that table.
    numbers: Vec<u32>,
}

/// Merges the rows of one axis that hold the same points. Returns the merged rows, their summed
/// shares, and the map to them.
fn merge_rows(problem: &Problem, points: &Points) -> (Rectangles, Vec<f64>, Merger) {
    let places: Places = Places::new(points.column(0));
    let width = points.len() + 1;
    let key = |span: Span| places.before(span.start) * width as u32 + places.before(span.end);
    let mut table = vec![0.0; width * width];
    let tabulate = |(&span, share): (&Span, &f64)| {
        let key = key(span);
        table[key as usize] += share;
        key
    };
    let keys = problem.rows.items().iter().zip(&problem.shares).map(tabulate).collect();

    let cell = |place: usize| points.items().get(place).copied().unwrap_or(u32::MAX);
    let mut rows = Vec::new();
    let mut shares = Vec::new();
    let mut numbers = vec![0; table.len()];
    for start in 0..width {
        for (end, &share) in table[start * width..][..width].iter().enumerate().skip(start) {
            if share > 0.0 {
                numbers[start * width + end] = rows.len() as u32;
                rows.push(Span::new(cell(start), cell(end)));
                shares.push(share);
            }
        }
    }
    (Rectangles::from_items(1, rows), shares, Merger { keys, numbers })
}
