//! A sum that keeps its rounding error, by Knuth's two-sum.
//!
//! Under delayed entry rows are removed from a running sum again. Without the error, a row of
//! very high risk would take the digits of all the others with it.

#[derive(Clone, Copy, Default)]
pub struct Sum {
    rounded: f64,
    error: f64,
}

impl From<f64> for Sum {
    fn from(rounded: f64) -> Self {
        Self { rounded, error: 0.0 }
    }
}

impl Sum {
    pub fn add(&mut self, term: f64) {
        let total = self.rounded + term;
        let taken = total - self.rounded;
        self.error += (self.rounded - (total - taken)) + (term - taken);
        self.rounded = total;
    }

    pub fn add_sum(&mut self, other: Self) {
        self.add(other.rounded);
        self.error += other.error;
    }

    pub fn value(self) -> f64 {
        self.rounded + self.error
    }

    /// What has been added since this sum was `earlier`.
    pub fn less(self, earlier: Self) -> f64 {
        (self.rounded - earlier.rounded) + (self.error - earlier.error)
    }
}
