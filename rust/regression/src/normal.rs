//! The normal law, in logs, so that its tails keep their digits.

use std::f64::consts::FRAC_1_SQRT_2;

use crate::jet::Jet;

pub const LN_ROOT_TAU: f64 = 0.918_938_533_204_672_7;

pub fn cdf(z: f64) -> f64 {
    libm::erfc(-z * FRAC_1_SQRT_2) / 2.0
}

pub fn ln_density<const N: usize>(z: Jet<N>) -> Jet<N> {
    z.chain([-z.value * z.value / 2.0 - LN_ROOT_TAU, -z.value, -1.0])
}

pub fn ln_cdf<const N: usize>(z: Jet<N>) -> Jet<N> {
    z.chain(ln_cdf_derivatives(z.value))
}

/// The quantile at a chance of at most a half, given in logs.
pub fn lower_quantile<const N: usize>(ln_p: Jet<N>) -> Jet<N> {
    let squared = -2.0 * ln_p.value;
    let mut z = -(squared - squared.ln() - 2.0 * LN_ROOT_TAU).max(0.0).sqrt();
    // Halley's method triples the digits at each step.
    for _ in 0..3 {
        let [value, slope, bend] = ln_cdf_derivatives(z);
        let step = (value - ln_p.value) / slope;
        z -= step / (1.0 - step * bend / (2.0 * slope));
    }
    let [_, slope, bend] = ln_cdf_derivatives(z);
    ln_p.chain([z, slope.recip(), -bend / slope.powi(3)])
}

fn ln_cdf_derivatives(z: f64) -> [f64; 3] {
    let ln_density = -z * z / 2.0 - LN_ROOT_TAU;
    if z < -30.0 {
        // Laplace's continued fraction for φ / Φ + z.
        let excess = (1..=10).rev().fold(0.0, |tail, k| f64::from(k) / (tail - z));
        let slope = excess - z;
        return [ln_density - slope.ln(), slope, -slope * excess];
    }
    let value = if z > 0.0 { (-cdf(-z)).ln_1p() } else { cdf(z).ln() };
    let slope = (ln_density - value).exp();
    [value, slope, -slope * (z + slope)]
}
