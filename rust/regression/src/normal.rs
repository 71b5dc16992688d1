//! This module has the standard normal distribution, in logs so that its tails keep their digits.

use std::f64::consts::FRAC_1_SQRT_2;

use crate::jet::Jet;

/// This is ln √(2π), the log of the density's normalising constant.
pub const LN_ROOT_TAU: f64 = 0.918_938_533_204_672_7;

/// Returns Φ(z), the distribution function.
pub fn cdf(z: f64) -> f64 {
    libm::erfc(-z * FRAC_1_SQRT_2) / 2.0
}

/// Returns ln φ(z) = −z² / 2 − ln √(2π).
pub fn ln_density<const N: usize>(z: Jet<N>) -> Jet<N> {
    z.chain([-z.value * z.value / 2.0 - LN_ROOT_TAU, -z.value, -1.0])
}

/// Returns ln Φ(z).
pub fn ln_cdf<const N: usize>(z: Jet<N>) -> Jet<N> {
    z.chain(ln_cdf_derivatives(z.value))
}

/// Returns Φ⁻¹(p) for a probability of at most a half, given ln p.
pub fn lower_quantile<const N: usize>(ln_p: Jet<N>) -> Jet<N> {
    let squared = -2.0 * ln_p.value;
    let mut z = -(squared - squared.ln() - 2.0 * LN_ROOT_TAU).max(0.0).sqrt();
    // Halley's method triples the digits at each step.
    for _ in 0..3 {
        let [value, slope, curvature] = ln_cdf_derivatives(z);
        let step = (value - ln_p.value) / slope;
        z -= step / (1.0 - step * curvature / (2.0 * slope));
    }
    let [_, slope, curvature] = ln_cdf_derivatives(z);
    ln_p.chain([z, slope.recip(), -curvature / slope.powi(3)])
}

/// Returns ln Φ(z) and its first two derivatives, λ = φ / Φ and −λ (z + λ).
fn ln_cdf_derivatives(z: f64) -> [f64; 3] {
    let ln_density = -z * z / 2.0 - LN_ROOT_TAU;
    if z < -30.0 {
        // Φ is about to underflow, so φ / Φ + z comes from Laplace's continued fraction.
        let excess = (1..=10).rev().fold(0.0, |tail, k| f64::from(k) / (tail - z));
        let slope = excess - z;
        return [ln_density - slope.ln(), slope, -slope * excess];
    }
    let value = if z > 0.0 { (-cdf(-z)).ln_1p() } else { cdf(z).ln() };
    let slope = (ln_density - value).exp();
    [value, slope, -slope * (z + slope)]
}
