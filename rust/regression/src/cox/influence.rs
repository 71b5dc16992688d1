//! This module computes the sums of squares for the design-based variance of the cumulative
//! baseline hazard, at every event time in one sweep.
//!
//! Row i's *influence* is the derivative of the cumulative hazard at t in that row's weight, with
//! the coefficients held fixed. For t after the row's entry it is
//!
//! ```text
//! Aᵢ(t) = eᵢ 1[exit ≤ t] − rᵢ (V(min(t, exit)) − V(entry)),
//! ```
//!
//! where rᵢ is the risk score, and V is `variances` and eᵢ is `own_events` in [`BaselineHazard`].
//! The total over a *group* of rows, such as a cluster, is thus a + b V(t), and a and b change only
//! where one of its rows enters or leaves. So it is enough to keep Σ a², Σ a b and Σ b² over the
//! groups up to date. A *slot* is a position in the list of all strata's event times.

use rayon::prelude::*;

use super::sum::Sum;
use super::{BaselineHazard, PartialLikelihood};

/// A `Change` is what a row's entry or exit does to its group's total influence a + b V(t).
struct Change {
    /// Identifies the row's group.
    group: i64,
    /// Holds the first slot in which the change applies.
    slot: usize,
    /// Holds what is added to a.
    constant: f64,
    /// Holds what is added to b.
    slope: f64,
}

impl PartialLikelihood {
    /// Returns for each slot Σ over groups of (Σ loadingᵢ Aᵢ(t))². No group spans two strata.
    ///
    /// `groups` and `loadings` have a value for each row.
    pub fn squared_influences(&self, groups: &[i64], loadings: &[f64]) -> Vec<f64> {
        let hazard = self.baseline_hazard();
        let mut changes = self.changes(&hazard, groups, loadings);
        changes.par_sort_by_key(|change| (change.group, change.slot));

        let mut steps = vec![[Sum::default(); 3]; self.n_slots()];
        for group_changes in changes.chunk_by(|one, other| one.group == other.group) {
            let mut constant = Sum::default();
            let mut slope = Sum::default();
            let mut before = [0.0; 3];
            for change in group_changes {
                constant.add(change.constant);
                slope.add(change.slope);
                let a = constant.value();
                let b = slope.value();
                let after = [a * a, a * b, b * b];
                for (moment, step) in steps[change.slot].iter_mut().enumerate() {
                    step.add(after[moment]);
                    step.add(-before[moment]);
                }
                before = after;
            }
        }

        let [squares, products, slope_squares] =
            [0, 1, 2].map(|moment| self.sets.cumulative_sums(|slot| steps[slot][moment]));
        let total = |(slot, &v): (usize, &f64)| {
            squares[slot].value()
                + v * (2.0 * products[slot].value() + v * slope_squares[slot].value())
        };
        hazard.variances.iter().enumerate().map(total).collect()
    }

    /// Returns two changes for each row that is ever at risk: one as it enters, one as it leaves.
    fn changes(&self, hazard: &BaselineHazard, groups: &[i64], loadings: &[f64]) -> Vec<Change> {
        let mut changes = Vec::with_capacity(2 * groups.len());
        for (row, episode) in self.sets.at_risk_somewhere() {
            let risk = loadings[row] * self.risks[row];
            let own_event = loadings[row] * hazard.own_events[row];
            changes.push(Change {
                group: groups[row],
                slot: episode.entry + 1,
                constant: risk * hazard.variances[episode.entry],
                slope: -risk,
            });
            changes.push(Change {
                group: groups[row],
                slot: episode.exit,
                constant: own_event - risk * hazard.variances[episode.exit],
                slope: risk,
            });
        }
        changes
    }
}
