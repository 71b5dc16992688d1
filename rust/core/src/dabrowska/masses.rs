//! This module sums over the masses of Dabrowska's estimate, which are too many to hold at once.
//!
//! S(u, v) is the estimated joint survival, and a *mass* is the probability that it implies at one
//! pair of event times. Masses can be negative, because S need not be monotone.

use super::{Pairs, Sweep};
use crate::{Control, Result};

/// A mass counts as zero if it is below this share of the survival from which it was computed,
/// since rounding can explain it.
const ROUNDING: f64 = 16.0 * f64::EPSILON;

/// `Masses` summarise the signed distribution that the estimate implies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Masses {
    /// Holds the size of the sum of the negative masses, with those beyond the last event times.
    pub negative: f64,
    /// Holds the net mass at pairs of event times, on which the correlations condition.
    pub finite: f64,
    /// Holds Kendall's tau-b. Like `spearman`, it is NaN where a time does not vary.
    pub kendall: f64,
    /// Holds Spearman's rho, the correlation of mid-ranks.
    pub spearman: f64,
}

/// Returns the negative mass and the rank correlations of the estimate, in one sweep.
///
/// The mass at a pair of event times is S(u−, v−) − S(u, v−) − S(u−, v) + S(u, v).
pub fn masses(pairs: Pairs, control: &Control) -> Result<Masses> {
    pairs.check()?;
    let mut sweep = Sweep::new(Pairs { squares: None, ..pairs }, None);
    let mut before: Vec<f64> = sweep.survival().collect();
    let mut after = before.clone();
    // These are the masses so far at each event time of either axis.
    let mut firsts = Vec::new();
    let mut seconds = vec![0.0; before.len() - 1];
    // Each second time sums its masses times their mid-ranks on the first axis.
    let mut ranked = seconds.clone();
    let mut negative = 0.0;
    let mut finite = 0.0;
    let mut concordance = 0.0;
    while let Some(position) = sweep.next_position() {
        sweep.step(control)?;
        if position % 2 == 1 {
            continue;
        }
        after.iter_mut().zip(sweep.survival()).for_each(|(after, survival)| *after = survival);
        let last = before.len() - 1;
        let tail = without_rounding(before[last] - after[last], before[last]);
        let first_mass = without_rounding(before[0] - after[0] - tail, before[0]);
        let rank = finite + first_mass / 2.0;
        let mut lower = 0.0;
        let steps = before.windows(2).zip(after.windows(2));
        for ((before, after), (second, ranked)) in steps.zip(seconds.iter_mut().zip(&mut ranked)) {
            let mass = without_rounding((before[0] - after[0]) - (before[1] - after[1]), before[0]);
            negative += if mass < 0.0 { -mass } else { 0.0 };
            // Earlier masses are concordant with this one if lower, and discordant if higher.
            concordance += mass * (2.0 * lower + *second - finite);
            lower += *second;
            *second += mass;
            *ranked += mass * rank;
        }
        negative += (-tail).max(0.0);
        finite += first_mass;
        firsts.push(first_mass);
        std::mem::swap(&mut before, &mut after);
    }
    negative +=
        before.windows(2).map(|s| without_rounding(s[1] - s[0], s[0]).max(0.0)).sum::<f64>();

    let products = centred_ranks(&seconds, finite).zip(&seconds).zip(&ranked);
    let covariance: f64 = products.map(|((y, mass), x)| y * (x - mass * finite / 2.0)).sum();
    let untied = |masses: &[f64]| finite * finite - masses.iter().map(|m| m * m).sum::<f64>();
    let spread = |masses: &[f64]| -> f64 {
        centred_ranks(masses, finite).zip(masses).map(|(rank, mass)| mass * rank * rank).sum()
    };
    let varies = [&firsts, &seconds].iter().all(|masses| {
        finite > 0.0 && untied(masses) > 1e-9 * finite * finite && spread(masses) > 0.0
    });
    let scaled = |value: f64, by: f64| if varies { value / by.sqrt() } else { f64::NAN };
    control.finish_fit();
    Ok(Masses {
        negative,
        finite,
        kendall: scaled(2.0 * concordance, untied(&firsts) * untied(&seconds)),
        spearman: scaled(covariance, spread(&firsts) * spread(&seconds)),
    })
}

/// Returns the mass, or zero if it is within the rounding error of the survival that it came from.
fn without_rounding(mass: f64, survival: f64) -> f64 {
    if mass.abs() > ROUNDING * survival { mass } else { 0.0 }
}

/// Returns each mass's mid-rank less the mean rank: the mass below it and half its own, less half
/// the total.
fn centred_ranks(masses: &[f64], total: f64) -> impl Iterator<Item = f64> {
    masses.iter().scan(-total / 2.0, |below, mass| {
        *below += mass;
        Some(*below - mass / 2.0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_censoring_the_correlations_are_the_ordinary_ones() {
        // One of the six pairs is discordant, and two ranks are one out.
        let positions = [[2, 2], [4, 6], [6, 4], [8, 8]];
        let pairs = Pairs { positions: &positions, weights: &[1.0; 4], squares: None };
        let summary = masses(pairs, &Control::default()).unwrap();
        assert_eq!(summary.negative, 0.0);
        for (value, right) in
            [(summary.finite, 1.0), (summary.kendall, 4.0 / 6.0), (summary.spearman, 0.8)]
        {
            assert!((value - right).abs() < 1e-12, "{summary:?}");
        }
    }
}
