//! This module has a sum that keeps its rounding error, by Knuth's two-sum.
//!
//! Under delayed entry rows are removed from a running sum again. Without the error, a row of
//! very high risk would take the digits of all the others with it.

/// A `Sum` is a running total with about twice the digits of a float.
#[derive(Clone, Copy, Default)]
pub struct Sum {
    /// Holds the total as ordinary addition would give it.
    rounded: f64,
    /// Holds what rounding has taken from that total.
    error: f64,
}

impl From<f64> for Sum {
    /// Starts a sum at this value.
    fn from(rounded: f64) -> Self {
        Self { rounded, error: 0.0 }
    }
}

impl Sum {
    /// Adds a term, and records the rounding error of the addition.
    pub fn add(&mut self, term: f64) {
        let total = self.rounded + term;
        let taken = total - self.rounded;
        self.error += (self.rounded - (total - taken)) + (term - taken);
        self.rounded = total;
    }

    /// Adds another sum, together with its error.
    pub fn add_sum(&mut self, other: Self) {
        self.add(other.rounded);
        self.error += other.error;
    }

    /// Returns the total, corrected for rounding.
    pub fn value(self) -> f64 {
        self.rounded + self.error
    }

    /// Returns what has been added since this sum was `earlier`.
    pub fn less(self, earlier: Self) -> f64 {
        (self.rounded - earlier.rounded) + (self.error - earlier.error)
    }
}
