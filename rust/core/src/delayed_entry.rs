//! This module maximises Turnbull's truncated likelihood, for one axis with delayed entry.
//!
//! A *cell* is one of Turnbull's innermost intervals, and a row's *share* is its weight over the
//! total weight. An *event* here is a row whose interval ends before the last cell. The
//! log-likelihood is not concave in the cells' masses, but it is in their hazard increments λ ≥ 0:
//!
//! ```text
//! Σ over events of share × log(1 − exp(−Σ λ inside the row)) − Σ over cells of risk × λ
//! ```
//!
//! A cell's *risk* is the total share of the rows that entered before it and are known to outlive
//! it. Its *gradient* d is the first sum's derivative in its λ, divided by its risk. At the maximum
//! d ≤ 1, with equality where λ > 0, and the *gap* is the largest departure from that.

use crate::cells::Cells;
use crate::incidence::Incidence;
use crate::newton::conjugate::dot;
use crate::newton::model::Model;
use crate::newton::pivoting::Tuning;
use crate::newton::stall::Stall;
use crate::table::Points;
use crate::{Control, Error, Fit, Options, Rectangles, Result, Sample, Span};

/// This is a generous bound on the rounding error of the gap.
const GAP_ROUNDING: f64 = 1e-10;

/// Maximises the likelihood by Newton steps on the hazards, and returns the masses that they imply.
///
/// `entry` holds each row's first atom at risk, and `start` is a fit on the same atoms.
pub(crate) fn solve(
    sample: &Sample,
    entry: &[u32],
    start: Option<&Fit>,
    options: &Options,
    control: &Control,
) -> Result<Fit> {
    let likelihood = Likelihood::new(sample, entry)?;
    let mut hazards = start.map_or_else(|| likelihood.start(), |fit| likelihood.start_at(fit));
    let mut iterations = 0;
    let mut tuning = Tuning::default();
    let mut stall = Stall::new();
    let mut gap = 0.0;
    let mut log_likelihood = 0.0;
    while !likelihood.events.is_empty() {
        let every = Points::from_items(1, (0..hazards.len() as u32).collect());
        let incidence = Incidence::new(&likelihood.events, &every, control)?;
        let inside = incidence.row_sums(&hazards);
        let slopes = likelihood.slopes(&incidence, &likelihood.pulls(&inside), 0..hazards.len());
        let excess: Vec<f64> =
            slopes.iter().zip(&likelihood.risks).map(|(slope, risk)| slope / risk).collect();
        let departures =
            excess.iter().zip(&hazards).map(|(e, &hazard)| if hazard > 0.0 { e.abs() } else { *e });
        gap = departures.fold(0.0, f64::max);
        let has_stalled = stall.is_reached(gap, || GAP_ROUNDING);
        if gap <= options.tolerance || has_stalled || iterations == options.max_iterations {
            let terms = likelihood
                .shares
                .iter()
                .zip(&inside)
                .map(|(share, x)| share * (-(-x).exp_m1()).ln());
            log_likelihood = terms.sum::<f64>() - dot(&likelihood.risks, &hazards);
            break;
        }
        control.begin_iteration()?;
        iterations += 1;
        let working = working_cells(&hazards, &excess);
        likelihood.step(&mut hazards, &working, (gap, options.tolerance), &mut tuning, control)?;
    }
    let (regions, masses) = likelihood.masses(&hazards);
    let log_likelihood = log_likelihood * sample.row_weights().sum::<f64>();
    Ok(Fit { regions, masses, log_likelihood, gap, iterations })
}

/// Returns the cells that a Newton step may change: those with a positive hazard and, from each run
/// of cells without one, the cell of largest `excess` if that is positive. `excess` is d − 1.
fn working_cells(hazards: &[f64], excess: &[f64]) -> Vec<usize> {
    let cells: Vec<usize> = (0..hazards.len()).collect();
    let stretches = cells.chunk_by(|&a, &b| hazards[a] == 0.0 && hazards[b] == 0.0);
    let best = stretches
        .filter_map(|cells| cells.iter().copied().max_by(|&a, &b| excess[a].total_cmp(&excess[b])));
    best.filter(|&cell| hazards[cell] > 0.0 || excess[cell] > 0.0).collect()
}

/// A `Change` is the difference between one cell's totals and those of the cell before.
#[derive(Clone, Default)]
struct Change {
    /// Holds the change in the weight of the rows that have entered and outlive the cell.
    risk: f64,
    /// Holds the change in the number of those rows.
    survivors: i64,
    /// Holds the change in the number of rows whose event may lie in the cell.
    events: i64,
}

/// A `Likelihood` holds the terms of the truncated likelihood as a function of the hazards.
struct Likelihood {
    /// Holds the cells with a finite hazard, and then the one that takes the remaining mass.
    cells: Vec<Span>,
    /// Holds for each cell but the last the share of the rows that have entered and outlive it.
    risks: Vec<f64>,
    /// Holds the rows that end before the last cell, as spans of cells.
    events: Rectangles,
    /// Holds those rows' parts of the total weight.
    shares: Vec<f64>,
}

impl Likelihood {
    /// Finds the cells that can hold an event, and their risks. Returns [`Error::NoMaximiser`] if
    /// nobody at risk outlives one of them.
    fn new(sample: &Sample, entry: &[u32]) -> Result<Self> {
        // Mass just before an entry costs the entrant nothing, so entries end cells as right
        // limits do.
        let before_entry = entry.iter().map(|&entry| Span::new(0, entry));
        let all = Cells::of(sample.rows.column(0).chain(before_entry));
        let last = all.len() - 1;
        let rows: Vec<Span> = sample.rows.column(0).map(|span| all.inside(span)).collect();
        let is_event = |row: usize| rows[row].end as usize <= last;
        let total: f64 = sample.row_weights().sum();
        let shares: Vec<f64> = sample.row_weights().map(|weight| weight / total).collect();

        // Counts decide what is zero. Weights are summed before they are divided by their total,
        // since whole numbers add and subtract exactly.
        let mut steps = vec![Change::default(); all.len() + 1];
        for (row, (span, weight)) in rows.iter().zip(sample.row_weights()).enumerate() {
            let entered = all.inside(Span::new(0, entry[row])).end;
            for (cell, sign) in [(entered, 1), (span.start, -1)] {
                steps[cell as usize].risk += sign as f64 * weight;
                steps[cell as usize].survivors += sign;
            }
            steps[span.start as usize].events += i64::from(is_event(row));
            steps[span.end as usize].events -= i64::from(is_event(row));
        }
        let mut cells = Vec::new();
        let mut risks = Vec::new();
        let mut kept_before = vec![0];
        let mut risk = 0.0;
        let mut survivors = 0;
        let mut events = 0;
        for (&cell, step) in all.spans[..last].iter().zip(steps) {
            risk += step.risk;
            survivors += step.survivors;
            events += step.events;
            if events > 0 && survivors == 0 {
                return Err(Error::NoMaximiser { cell });
            }
            if events > 0 {
                cells.push(cell);
                risks.push(f64::max(risk / total, f64::EPSILON));
            }
            kept_before.push(cells.len() as u32);
        }
        cells.push(all.spans[last]);
        let ended = || (0..rows.len()).filter(|&row| is_event(row));
        let kept = |span: Span| {
            Span::new(kept_before[span.start as usize], kept_before[span.end as usize])
        };
        Ok(Self {
            cells,
            risks,
            events: Rectangles::from_items(1, ended().map(|row| kept(rows[row])).collect()),
            shares: ended().map(|row| shares[row]).collect(),
        })
    }

    /// Returns starting hazards. It chooses the fewest cells such that every event's interval
    /// contains one, and treats each event as exact in such a cell. With exact times this is
    /// already the product-limit estimate.
    fn start(&self) -> Vec<f64> {
        let mut by_end: Vec<(Span, f64)> =
            self.events.column(0).zip(self.shares.iter().copied()).collect();
        by_end.sort_by_key(|&(span, _)| (span.end, u32::MAX - span.start));
        let mut ended = vec![0.0; self.risks.len()];
        let mut chosen = None;
        for (span, share) in by_end {
            let cell = chosen.filter(|&cell| span.contains(cell)).unwrap_or(span.end - 1);
            ended[cell as usize] += share;
            chosen = Some(cell);
        }
        ended.iter().zip(&self.risks).map(|(ended, risk)| (ended / risk).ln_1p()).collect()
    }

    /// Returns starting hazards that are taken from another fit. Within any event's interval to
    /// which that fit gives no hazard, they are taken from [`Self::start`].
    fn start_at(&self, fit: &Fit) -> Vec<f64> {
        let mut hazards = vec![0.0; self.risks.len()];
        let mut beyond = 0.0;
        for (region, mass) in fit.regions.items().iter().zip(&fit.masses).rev() {
            let reached = self.cells.partition_point(|cell| cell.start < region.end);
            if beyond > 0.0 && (1..self.cells.len()).contains(&reached) {
                hazards[reached - 1] += (mass / beyond).ln_1p();
            }
            beyond += mass;
        }
        let mut reached = vec![0];
        for &hazard in &hazards {
            reached.push(reached[reached.len() - 1] + u32::from(hazard > 0.0));
        }
        let is_missed = |span: &Span| reached[span.start as usize] == reached[span.end as usize];
        let mut missed = self.events.column(0).filter(is_missed).peekable();
        if missed.peek().is_some() {
            let cold = self.start();
            missed.for_each(|span| hazards[span.range()].copy_from_slice(&cold[span.range()]));
        }
        hazards
    }

    /// Returns each event's *pull*, share / (exp(Λ) − 1), where Λ is the sum of the hazards
    /// `inside` its interval. The pull is the derivative of the event's term in each of those
    /// hazards.
    fn pulls(&self, inside: &[f64]) -> Vec<f64> {
        self.shares.iter().zip(inside).map(|(share, x)| share / x.exp_m1()).collect()
    }

    /// Returns the derivative of the log-likelihood in the hazard of each of the incidence's cells.
    ///
    /// The gap compares it with the cell's risk, which late in follow-up is tiny. Plain running
    /// sums would carry the rounding errors of the large early pulls there. So each pull is split
    /// into a part on a grid, whose sums are exact, and a remainder too small for errors to matter.
    fn slopes(
        &self,
        incidence: &Incidence,
        pulls: &[f64],
        cells: impl Iterator<Item = usize>,
    ) -> Vec<f64> {
        let shift = 4.0 * pulls.iter().sum::<f64>();
        let coarse: Vec<f64> = pulls.iter().map(|pull| (pull + shift) - shift).collect();
        let rest: Vec<f64> = pulls.iter().zip(&coarse).map(|(pull, part)| pull - part).collect();
        let sums = incidence.point_sums(&coarse).into_iter().zip(incidence.point_sums(&rest));
        sums.zip(cells).map(|((coarse, rest), cell)| coarse + rest - self.risks[cell]).collect()
    }

    /// Moves the hazards of the `working` cells by a Newton step, shortened until it gains.
    fn step(
        &self,
        hazards: &mut [f64],
        working: &[usize],
        (gap, tolerance): (f64, f64),
        tuning: &mut Tuning,
        control: &Control,
    ) -> Result<()> {
        let points = Points::from_items(1, working.iter().map(|&cell| cell as u32).collect());
        let incidence = Incidence::new(&self.events, &points, control)?;
        let position: Vec<f64> = working.iter().map(|&cell| hazards[cell]).collect();
        let inside = incidence.row_sums(&position);
        let odds: Vec<f64> = inside.iter().map(|x| 1.0 / x.exp_m1()).collect();
        let pulls: Vec<f64> =
            self.shares.iter().zip(&odds).map(|(share, odds)| share * odds).collect();
        let curvatures: Vec<f64> =
            pulls.iter().zip(&odds).map(|(pull, odds)| pull * (1.0 + odds)).collect();
        let slopes = self.slopes(&incidence, &pulls, working.iter().copied());
        let least_risk = working.iter().map(|&cell| self.risks[cell]).fold(1.0, f64::min);
        let model = Model {
            incidence: &incidence,
            curvatures: &curvatures,
            pulls: &pulls,
            is_stiff: true,
            slopes: &slopes,
            position: &position,
            redundant: &vec![false; working.len()],
            thin: &[],
            gap: gap * least_risk,
            tolerance: tolerance * least_risk,
        };
        let step = model.maximise(tuning, control)?;
        let slope = dot(&slopes, &step);
        let changes = incidence.row_sums(&step);

        // The likelihood is concave along the step, so it has gained wherever its slope has
        // not yet turned far downward.
        let gains = |length: &f64| {
            let mut lost = 0.0;
            for (row, change) in changes.iter().enumerate() {
                let moved = inside[row] + length * change;
                if moved < inside[row] / 20.0 {
                    return false;
                }
                lost += change * (pulls[row] - self.shares[row] / moved.exp_m1());
            }
            lost <= 1.5 * slope
        };
        let lengths = std::iter::successors(Some(1.0), |length| Some(0.7 * length));
        let length = lengths.take(60).find(gains).unwrap_or(0.0);
        working.iter().zip(step).for_each(|(&cell, change)| hazards[cell] += length * change);
        Ok(())
    }

    /// Returns the cells that have mass, and their masses: the survival so far times 1 − exp(−λ).
    fn masses(&self, hazards: &[f64]) -> (Rectangles, Vec<f64>) {
        let mut regions = Vec::new();
        let mut masses = Vec::new();
        let mut survival = 1.0;
        for (&cell, hazard) in self.cells.iter().zip(hazards.iter().chain(&[f64::INFINITY])) {
            if *hazard > 0.0 {
                regions.push(cell);
                masses.push(-survival * (-hazard).exp_m1());
                survival *= (-hazard).exp();
            }
        }
        (Rectangles::from_items(1, regions), masses)
    }
}
