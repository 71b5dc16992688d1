//! This module converts values to 128-bit fixed point, so that differences of sums are exact and an
//! empty row's sum is zero.

/// Returns integers nᵢ and a factor c such that value i is nᵢ × c, to within c. The factor is NaN
/// if any value is not finite.
pub(super) fn to_integers(values: &[f64]) -> (Vec<i128>, f64) {
    let total: f64 = values.iter().map(|value| value.abs()).sum();
    if !total.is_finite() {
        return (vec![0; values.len()], f64::NAN);
    }
    let unit = 2f64.powi(124 - total.max(1e-250).log2().ceil() as i32);
    (values.iter().map(|value| to_integer(value * unit)).collect(), unit.recip())
}

// Both conversions go by two signed halves, which is far faster than a cast.

/// Returns the whole part of a number whose size is below 2¹²⁵.
fn to_integer(number: f64) -> i128 {
    let high = (number * 2f64.powi(-62)) as i64;
    (i128::from(high) << 62) + i128::from((number - high as f64 * 2f64.powi(62)) as i64)
}

/// Returns the integer as a float.
pub(super) fn to_float(number: i128) -> f64 {
    let low = number as i64;
    ((number - i128::from(low)) >> 64) as i64 as f64 * 2f64.powi(64) + low as f64
}
