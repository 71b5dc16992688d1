//! This module computes the sums over d tied events in Efron's (1977) approximation.
//!
//! S₀ is the total of weight × risk score over the rows at risk, and D₀ is that over the tied
//! events. Before the k-th of them, counting from 0, the fraction f = k / d of D₀ has left the risk
//! set.

/// The last terms change fastest, so this many are added one by one.
const ADDED_SINGLY: f64 = 256.0;
/// Earlier terms are summed in runs. A run's length is its distance from the last term divided by
/// this, so that the terms vary little within it.
const RUNS_TO_END: f64 = 64.0;

/// `TiedSums` are sums over f = 0, 1/d, …, (d − 1)/d of functions of q = 1 − f D₀ / S₀, the share
/// of the risk that remains.
#[derive(Clone, Copy, Default)]
pub struct TiedSums {
    /// Holds the sum of log q.
    pub log: f64,
    /// Holds the sums of 1 / q and f / q.
    pub inverse: [f64; 2],
    /// Holds the sums of 1 / q², f / q² and f² / q².
    pub inverse_square: [f64; 3],
}

impl TiedSums {
    /// Returns the means over `n_tied` events, which hold the share D₀ / S₀ of the risk.
    ///
    /// Frequency weights can tie billions of events. So a run of m terms far from the end is
    /// summed by the three-point Gauss rule for m equally spaced values. That is exact for a
    /// quintic, which leaves an error near that of rounding, at a cost that grows with log d.
    pub fn means(n_tied: f64, ending_share: f64) -> Self {
        if n_tied <= 1.0 {
            return Self { log: 0.0, inverse: [1.0, 0.0], inverse_square: [1.0, 0.0, 0.0] };
        }
        let mut sums = Self::default();
        // `left` is d − k, the number of tied events that are still at risk.
        let mut add = |left: f64, count: f64| {
            let share_left = left / n_tied;
            let remaining = (1.0 - ending_share).max(0.0) + share_left * ending_share;
            sums.add(1.0 - share_left, remaining, count / n_tied);
        };
        let mut done = 0.0;
        while done < n_tied {
            let longest = if done < ADDED_SINGLY { 1.0 } else { (done / RUNS_TO_END).floor() };
            let length = longest.min(n_tied - done);
            let centre = done + (length + 1.0) / 2.0;
            if length <= 1.0 {
                add(centre, length);
            } else {
                let offset_square = (3.0 * length * length - 7.0) / 20.0;
                let outer = length * (length * length - 1.0) / (24.0 * offset_square);
                add(centre - offset_square.sqrt(), outer);
                add(centre, length - 2.0 * outer);
                add(centre + offset_square.sqrt(), outer);
            }
            done += longest;
        }
        sums
    }

    /// Returns the sums, each multiplied by `factor`.
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            log: self.log * factor,
            inverse: self.inverse.map(|sum| sum * factor),
            inverse_square: self.inverse_square.map(|sum| sum * factor),
        }
    }

    /// Adds `weight` times the terms at f = `fraction` and q = `remaining`.
    fn add(&mut self, fraction: f64, remaining: f64, weight: f64) {
        let inverse = weight / remaining;
        let inverse_square = inverse / remaining;
        self.log += weight * remaining.ln();
        self.inverse[0] += inverse;
        self.inverse[1] += inverse * fraction;
        self.inverse_square[0] += inverse_square;
        self.inverse_square[1] += inverse_square * fraction;
        self.inverse_square[2] += inverse_square * fraction * fraction;
    }
}
