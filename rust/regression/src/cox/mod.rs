//! This module evaluates Cox's (1972) partial likelihood, with the tied events of Breslow (1974) or
//! Efron (1977).
//!
//! Row i has a weight wᵢ, a linear predictor ηᵢ and a risk score rᵢ = exp(ηᵢ). At each event time:
//!
//! | symbol | name here | meaning |
//! |---|---|---|
//! | S₀, S₁ | `at_risk` | Σ w r and Σ w r x over the rows at risk |
//! | D₀, D₁ | `ending` | the same sums over the rows whose event it is |
//! | W | `event_weights` | Σ w over those rows |
//! | d | `n_tied` | how many events are tied, or 1 for Breslow's method |
//!
//! That time adds Σ w η − (W / d) Σₖ log(S₀ − fₖ D₀) to the log-likelihood, where fₖ = k / d and
//! k runs from 0 to d − 1. Every derivative is a sum over the rows of a few cumulative sums over
//! the times, so that each covariate costs time in proportion to the rows.
//!
//! A *slot* is a position in the list of all strata's event times, in which each stratum begins
//! with an extra *opening* slot for the time before its first event. A slot's *importance* is a
//! factor on its term in the derivatives, which is 1 except in tests of proportional hazards.

mod influence;
mod risk_sets;
mod sum;
mod ties;

use std::sync::Arc;

pub use risk_sets::{Episode, RiskSets};
use ties::TiedSums;

/// A `PartialLikelihood` holds the likelihood's sums at given linear predictors.
///
/// In its methods, `covariate`, `changes` and `rows` have a value for each row, and `slots` has one
/// for each slot.
pub struct PartialLikelihood {
    /// Says who is at risk at each event time.
    sets: Arc<RiskSets>,
    /// Holds for each slot the largest linear predictor in its stratum. Risk scores are relative to
    /// it, so that they cannot overflow.
    pub references: Vec<f64>,
    /// Holds each row's risk score, or 0 for a row that is never at risk at an event.
    pub risks: Vec<f64>,
    /// Holds the sums of each slot.
    times: Vec<EventTime>,
    /// Holds each row's expected number of events: its risk score times the hazard that it lived
    /// through.
    pub expected: Vec<f64>,
    /// Holds the log partial likelihood.
    pub loglik: f64,
}

/// An `EventTime` holds what the derivatives need of one slot. All is zero in a slot without
/// events.
#[derive(Clone, Copy, Default)]
struct EventTime {
    /// Holds the factor of this time's term in the likelihood.
    importance: f64,
    /// Holds 1 / S₀.
    per_risk: f64,
    /// Holds the sums over the tied events, each times the importance and W / d.
    sums: TiedSums,
}

impl EventTime {
    /// Returns the step of the cumulative baseline hazard, (W / d) Σₖ 1 / (S₀ − fₖ D₀).
    fn hazard(&self) -> f64 {
        self.sums.inverse[0] * self.per_risk
    }

    /// Returns (W / d) Σₖ fₖ / (S₀ − fₖ D₀). Under Efron's method a row with one of the tied events
    /// is only partly at risk at that time, so its hazard is the full step less this amount.
    fn escaped_hazard(&self) -> f64 {
        self.sums.inverse[1] * self.per_risk
    }
}

/// `MeanSums` are sums over k of the risk set's mean x̄ₖ = (S₁ − fₖD₁) / (S₀ − fₖD₀), for one
/// covariate and one slot.
struct MeanSums {
    /// Holds the mean of the x̄ₖ, times the importance.
    mean: f64,
    /// Holds Σₖ x̄ₖ hₖ, where hₖ = (W / d) / (S₀ − fₖD₀). That is minus the derivative of the
    /// hazard's step in the coefficient.
    hazard: f64,
    /// Holds Σₖ fₖ x̄ₖ hₖ, which is taken off `hazard` for a row with one of the tied events.
    escaped: f64,
}

/// A `BaselineHazard` holds the cumulative baseline hazard, and what its standard errors need.
pub struct BaselineHazard {
    /// Holds the cumulative hazard in each slot.
    pub cumulative: Vec<f64>,
    /// Holds its variance in each slot if the coefficients were known: the running sum of (W / d)
    /// Σₖ 1 / (S₀ − fₖD₀)².
    pub variances: Vec<f64>,
    /// Holds for each row the part of the hazard's derivative in its weight that is due to its own
    /// event. It is zero for a censored row.
    pub own_events: Vec<f64>,
}

impl PartialLikelihood {
    /// Evaluates the likelihood. `importances` multiply each slot's term, and are 1 if absent.
    ///
    /// With importances g(t), the scores and information of a covariate x are those that a test
    /// of the covariate x g(t) needs. `loglik` ignores them.
    pub fn new(sets: Arc<RiskSets>, predictors: &[f64], importances: Option<&[f64]>) -> Self {
        let references = sets.largest_in_stratum(predictors);
        let mut loglik = 0.0;
        let mut risks = vec![0.0; sets.episodes.len()];
        for (row, episode) in sets.at_risk_somewhere() {
            let relative = predictors[row] - references[episode.exit];
            risks[row] = relative.exp();
            if episode.has_event {
                loglik += episode.weight * relative;
            }
        }
        let totals = sets.totals(|row| risks[row]);
        let mut times = vec![EventTime::default(); sets.n_slots()];
        for (slot, time) in times.iter_mut().enumerate() {
            let weight = sets.event_weights[slot];
            if weight == 0.0 {
                continue;
            }
            let at_risk = totals.at_risk[slot];
            let sums = TiedSums::means(sets.n_tied[slot], totals.ending[slot] / at_risk);
            loglik -= weight * (at_risk.ln() + sums.log);
            let importance = importances.map_or(1.0, |all| all[slot]);
            let sums = sums.scaled(weight * importance);
            *time = EventTime { importance, per_risk: 1.0 / at_risk, sums };
        }
        let mut expected = vec![0.0; risks.len()];
        let hazards = sets.cumulative(|slot| times[slot].hazard());
        for (row, episode) in sets.at_risk_somewhere() {
            let mut hazard = hazards[episode.exit].less(hazards[episode.entry]);
            if episode.has_event {
                hazard -= times[episode.exit].escaped_hazard();
            }
            expected[row] = risks[row] * hazard;
        }
        Self { sets, references, risks, times, expected, loglik }
    }

    /// Returns the number of slots, which are the event times and an opening for each stratum.
    pub fn n_slots(&self) -> usize {
        self.times.len()
    }

    /// Writes each row's cᵢ such that Σ wᵢ zᵢ cᵢ is the information between this covariate and any
    /// z.
    ///
    /// cᵢ is the integral of (xᵢ − x̄) rᵢ over the baseline hazard, while the row is at risk.
    pub fn information_rows(&self, covariate: &[f64], rows: &mut [f64]) {
        self.write_compensators(covariate, &self.mean_sums(covariate), rows);
    }

    /// Writes each row's score residual, δᵢ (xᵢ − x̄) − cᵢ, as in Lin and Wei (1989).
    pub fn score_residuals(&self, covariate: &[f64], rows: &mut [f64]) {
        let means = self.mean_sums(covariate);
        self.write_compensators(covariate, &means, rows);
        for (row, episode) in self.sets.at_risk_somewhere() {
            rows[row] = -rows[row];
            if episode.has_event {
                let importance = self.times[episode.exit].importance;
                rows[row] += importance * covariate[row] - means[episode.exit].mean;
            }
        }
    }

    /// Writes minus the derivative of each slot's cumulative baseline hazard in this covariate's
    /// coefficient.
    pub fn hazard_slopes(&self, covariate: &[f64], slots: &mut [f64]) {
        let means = self.mean_sums(covariate);
        let running = self.sets.cumulative(|slot| means[slot].hazard);
        slots.iter_mut().zip(running).for_each(|(slot, sum)| *slot = sum.value());
    }

    /// Writes the derivative in ε of each slot's cumulative hazard, when the weights become wᵢ(1 +
    /// εuᵢ).
    ///
    /// The coefficients are held fixed. `changes` are the uᵢ.
    pub fn hazard_responses(&self, changes: &[f64], slots: &mut [f64]) {
        let means = self.mean_sums(changes);
        let mut steps: Vec<f64> = means.iter().map(|sums| -sums.hazard).collect();
        for (row, episode) in self.sets.events() {
            let share = episode.weight / self.sets.event_weights[episode.exit];
            steps[episode.exit] += changes[row] * share * self.times[episode.exit].hazard();
        }
        let running = self.sets.cumulative(|slot| steps[slot]);
        slots.iter_mut().zip(running).for_each(|(slot, sum)| *slot = sum.value());
    }

    /// Estimates the cumulative hazard of a row whose linear predictor is its stratum's reference.
    pub fn baseline_hazard(&self) -> BaselineHazard {
        let running = |step: &dyn Fn(&EventTime) -> f64| {
            let sums = self.sets.cumulative(|slot| step(&self.times[slot]));
            sums.into_iter().map(|sum| sum.value()).collect()
        };
        let mut own_events = vec![0.0; self.risks.len()];
        for (row, episode) in self.sets.events() {
            let time = &self.times[episode.exit];
            let escaped = self.risks[row] * time.sums.inverse_square[1] * time.per_risk.powi(2);
            own_events[row] = time.hazard() / self.sets.event_weights[episode.exit] + escaped;
        }
        BaselineHazard {
            cumulative: running(&EventTime::hazard),
            variances: running(&|time| time.sums.inverse_square[0] * time.per_risk.powi(2)),
            own_events,
        }
    }

    /// Returns each slot's sums over the means of this covariate among the rows at risk.
    fn mean_sums(&self, covariate: &[f64]) -> Vec<MeanSums> {
        let totals = self.sets.totals(|row| self.risks[row] * covariate[row]);
        let of_slot = |(slot, time): (usize, &EventTime)| {
            let at_risk = totals.at_risk[slot] * time.per_risk;
            let ending = totals.ending[slot] * time.per_risk;
            let TiedSums { inverse, inverse_square, .. } = time.sums;
            let weight = self.sets.event_weights[slot];
            let total = inverse[0] * at_risk - inverse[1] * ending;
            MeanSums {
                mean: if weight == 0.0 { 0.0 } else { total / weight },
                hazard: (inverse_square[0] * at_risk - inverse_square[1] * ending) * time.per_risk,
                escaped: (inverse_square[1] * at_risk - inverse_square[2] * ending) * time.per_risk,
            }
        };
        self.times.iter().enumerate().map(of_slot).collect()
    }

    /// Writes each row's cᵢ = ∫ (xᵢ − x̄) rᵢ dΛ over its time at risk, where Λ is the cumulative
    /// baseline hazard. `means` are the covariate's [`Self::mean_sums`].
    fn write_compensators(&self, covariate: &[f64], means: &[MeanSums], rows: &mut [f64]) {
        let running = self.sets.cumulative(|slot| means[slot].hazard);
        rows.fill(0.0);
        for (row, episode) in self.sets.at_risk_somewhere() {
            let mut of_means = running[episode.exit].less(running[episode.entry]);
            if episode.has_event {
                of_means -= means[episode.exit].escaped;
            }
            rows[row] = self.expected[row] * covariate[row] - self.risks[row] * of_means;
        }
    }
}
