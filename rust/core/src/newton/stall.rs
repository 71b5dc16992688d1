//! This module notices when rounding keeps a solver's gap from falling any further.
//!
//! The *gap* is the largest violation of the conditions for a maximum, and so is zero there. It is
//! computed from *gradients*, which are sums over rows of their *pulls*: each row's share of the
//! weight divided by its probability.

/// Near the maximum, a Newton step shrinks the gap many times over. This many steps in a row that
/// do not even halve it are taken to be moving within the rounding error.
const PATIENCE: u32 = 3;

/// A `Stall` follows the history of a solver's gaps.
pub(crate) struct Stall {
    /// Holds the gap at the last step that halved it.
    reference: f64,
    /// Counts the steps since then.
    idle_steps: u32,
}

impl Stall {
    /// Returns an empty history.
    pub fn new() -> Self {
        Self { reference: f64::INFINITY, idle_steps: 0 }
    }

    /// Records a gap, and says whether more steps are useless. They are if the gap has stopped
    /// falling, and is so small that `rounding`, a bound on its own error, can explain it.
    pub fn is_reached(&mut self, gap: f64, rounding: impl FnOnce() -> f64) -> bool {
        if gap < self.reference / 2.0 {
            self.reference = gap;
            self.idle_steps = 0;
            return false;
        }
        self.idle_steps += 1;
        self.idle_steps >= PATIENCE && gap <= rounding()
    }
}

/// Returns a generous bound on the rounding error of a gradient.
///
/// A gradient is a running sum in which each row's pull is added and later subtracted. Its error
/// grows with the size of the pulls, and with their number.
pub(crate) fn gradient_rounding(pulls: &[f64]) -> f64 {
    let rows = pulls.len() as f64;
    let total: f64 = pulls.iter().sum();
    // In fixed point each pull is rounded to 2⁻⁶² of the total, which is 2⁻¹⁰ of a float's step.
    8.0 * f64::EPSILON * (total + rows) * (1.0 + rows.sqrt() / 1024.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the position of the first gap at which a stall is reported.
    fn first_stall(gaps: &[f64], rounding: f64) -> Option<usize> {
        let mut stall = Stall::new();
        gaps.iter().position(|&gap| stall.is_reached(gap, || rounding))
    }

    #[test]
    fn a_gap_that_wanders_within_its_rounding_error_has_stalled() {
        assert_eq!(first_stall(&[1e-6, 3e-12, 4e-12, 2e-12, 3e-12, 3e-12], 1e-11), Some(4));
    }

    #[test]
    fn a_gap_that_falls_or_is_above_its_rounding_error_has_not() {
        assert_eq!(first_stall(&[9e-12, 4e-12, 1e-12, 4e-13, 1e-13], 1e-11), None);
        assert_eq!(first_stall(&[1e-6; 10], 1e-11), None);
    }
}
