//! This module refits the estimate on resampled rows.

use std::ops::Range;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Binomial, Distribution};
use rayon::prelude::*;

use crate::fit::fit_from;
use crate::{Control, Fit, Options, Result, Sample};

/// A `Resampling` says which bootstrap replicates to draw.
#[derive(Debug, Clone)]
pub struct Resampling {
    /// Seeds the random numbers of all replicates.
    pub seed: u64,
    /// Holds the replicates' numbers. Each number has its own random stream, so replicates can be
    /// computed anywhere.
    pub replicates: Range<u64>,
    /// Says how many units each replicate draws, with replacement.
    pub draws: u64,
}

/// Returns for each replicate how often it draws each row, and its fit, started from `fit`.
pub fn bootstrap(
    sample: &Sample,
    fit: &Fit,
    resampling: &Resampling,
    options: &Options,
    control: &Control,
) -> Vec<(Vec<f64>, Result<Fit>)> {
    let replicates: Vec<u64> = resampling.replicates.clone().collect();
    let replicate = |number| {
        if let Err(error) = control.check() {
            return (Vec::new(), Err(error));
        }
        let mut random = ChaCha8Rng::seed_from_u64(resampling.seed);
        random.set_stream(number);
        let counts = multinomial(resampling.draws, &sample.counts, &mut random);
        let fit = refit(sample, fit, &counts, options, control);
        (counts, fit)
    };
    replicates.into_par_iter().with_max_len(1).map(replicate).collect()
}

/// Returns the fit of the sample's rows with other counts, started from the sample's `fit`.
pub fn refit(
    sample: &Sample,
    fit: &Fit,
    counts: &[f64],
    options: &Options,
    control: &Control,
) -> Result<Fit> {
    control.check()?;
    fit_from(&sample.recount(counts), Some(fit), options, control).inspect(|_| control.finish_fit())
}

/// Returns how often each row is drawn, with probabilities in proportion to `sizes`.
///
/// Each count is binomial, given the draws that the earlier rows have left.
fn multinomial(mut draws: u64, sizes: &[f64], random: &mut ChaCha8Rng) -> Vec<f64> {
    let mut counts = sizes.to_vec();
    // The sizes are summed from the end, so that the last row's probability is exactly one.
    for row in (1..counts.len()).rev() {
        counts[row - 1] += counts[row];
    }
    for (count, size) in counts.iter_mut().zip(sizes) {
        let binomial =
            Binomial::new(draws, size / *count).expect("a part of a sum is a probability");
        let drawn = binomial.sample(random);
        draws -= drawn;
        *count = drawn as f64;
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_have_multinomial_means_and_variances() {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let sizes = [1.0, 6.0, 3.0];
        let samples: Vec<Vec<f64>> =
            (0..20_000).map(|_| multinomial(50, &sizes, &mut random)).collect();
        assert!(samples.iter().all(|counts| counts.iter().sum::<f64>() == 50.0));
        for (row, probability) in [0.1, 0.6, 0.3].into_iter().enumerate() {
            let mean =
                |f: &dyn Fn(f64) -> f64| samples.iter().map(|s| f(s[row])).sum::<f64>() / 2e4;
            assert!((mean(&|count| count) - 50.0 * probability).abs() < 0.1);
            let variance = mean(&|count| (count - 50.0 * probability).powi(2));
            assert!((variance / (50.0 * probability * (1.0 - probability)) - 1.0).abs() < 0.04);
        }
    }
}
