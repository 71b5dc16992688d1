//! This module knows who is at risk at each event time, and sums over those rows.
//!
//! The event times of all strata lie in one list of *slots*. Each stratum begins with an opening
//! slot that stands for all time before its first event, and then has its event times in order.

use super::sum::Sum;

/// An `Episode` is one row's time at risk: the slots after `entry`, up to and including `exit`.
#[derive(Clone, Copy)]
pub struct Episode {
    /// Holds the last slot before the row is at risk.
    pub entry: usize,
    /// Holds the last slot in which the row is at risk.
    pub exit: usize,
    /// Says whether the row ends with an event, which is then at `exit`.
    pub has_event: bool,
    /// Holds the row's weight in the likelihood.
    pub weight: f64,
}

/// `RiskSets` hold the part of the partial likelihood that does not depend on the coefficients.
pub struct RiskSets {
    /// Holds an episode for each row.
    pub(super) episodes: Vec<Episode>,
    /// Says whether each slot opens a stratum.
    is_opening: Vec<bool>,
    /// Holds each slot's number of tied events: a whole number, which is 1 for Breslow's method.
    pub(super) n_tied: Vec<f64>,
    /// Holds the total weight of each slot's events.
    pub(super) event_weights: Vec<f64>,
}

/// `Totals` are sums of weight × value over rows, with one for each slot.
pub(super) struct Totals {
    /// Holds the sums over the rows at risk.
    pub at_risk: Vec<f64>,
    /// Holds the sums over the rows whose event is in the slot.
    pub ending: Vec<f64>,
}

impl RiskSets {
    /// Builds the risk sets. `is_opening` and `n_tied` have a value for each slot.
    pub fn new(episodes: Vec<Episode>, is_opening: Vec<bool>, n_tied: Vec<f64>) -> Self {
        let mut event_weights = vec![0.0; is_opening.len()];
        for episode in episodes.iter().filter(|episode| episode.has_event) {
            event_weights[episode.exit] += episode.weight;
        }
        Self { episodes, is_opening, n_tied, event_weights }
    }

    /// Returns the number of slots in all strata.
    pub(super) fn n_slots(&self) -> usize {
        self.is_opening.len()
    }

    /// Returns the rows that are in some risk set, with their numbers. The others add nothing.
    pub(super) fn at_risk_somewhere(&self) -> impl Iterator<Item = (usize, &Episode)> {
        self.episodes.iter().enumerate().filter(|(_, episode)| episode.entry < episode.exit)
    }

    /// Returns the rows that end with an event, with their numbers.
    pub(super) fn events(&self) -> impl Iterator<Item = (usize, &Episode)> {
        self.episodes.iter().enumerate().filter(|(_, episode)| episode.has_event)
    }

    /// Returns for each slot the largest of the `values` of its stratum's rows, or 0 if none of
    /// them is ever at risk.
    pub(super) fn largest_in_stratum(&self, values: &[f64]) -> Vec<f64> {
        let mut largest = vec![f64::NEG_INFINITY; self.n_slots()];
        for (row, episode) in self.at_risk_somewhere() {
            largest[episode.exit] = largest[episode.exit].max(values[row]);
        }
        let mut end = largest.len();
        for start in (0..end).rev().filter(|&slot| self.is_opening[slot]) {
            let stratum = &mut largest[start..end];
            let most = stratum.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            stratum.fill(if most.is_finite() { most } else { 0.0 });
            end = start;
        }
        largest
    }

    /// Returns each slot's sums of weight × `value(row)`.
    ///
    /// It sweeps back through time, adding each row at its exit and removing it at its entry.
    pub(super) fn totals(&self, value: impl Fn(usize) -> f64) -> Totals {
        let mut changes = vec![Sum::default(); self.n_slots()];
        let mut ending = vec![0.0; self.n_slots()];
        for (row, episode) in self.at_risk_somewhere() {
            let weighted = episode.weight * value(row);
            changes[episode.exit].add(weighted);
            if !self.is_opening[episode.entry] {
                changes[episode.entry].add(-weighted);
            }
            if episode.has_event {
                ending[episode.exit] += weighted;
            }
        }
        let mut at_risk = vec![0.0; self.n_slots()];
        let mut running = Sum::default();
        for slot in (0..self.n_slots()).rev() {
            if self.is_opening[slot] {
                running = Sum::default();
            } else {
                running.add_sum(changes[slot]);
                at_risk[slot] = running.value();
            }
        }
        Totals { at_risk, ending }
    }

    /// Sums the slots' steps forward through time, from 0 at the opening of each stratum.
    pub(super) fn cumulative(&self, step: impl Fn(usize) -> f64) -> Vec<Sum> {
        self.cumulative_sums(|slot| Sum::from(step(slot)))
    }

    /// Sums the slots' steps as [`Self::cumulative`] does, for steps that carry their rounding
    /// errors.
    pub(super) fn cumulative_sums(&self, step: impl Fn(usize) -> Sum) -> Vec<Sum> {
        let mut running = Sum::default();
        let up_to = |(slot, &is_opening): (usize, &bool)| {
            if is_opening {
                running = Sum::default();
            } else {
                running.add_sum(step(slot));
            }
            running
        };
        self.is_opening.iter().enumerate().map(up_to).collect()
    }
}
