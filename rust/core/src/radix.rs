//! Sorts integers by some of their bits, in linear time.

/// Below this many, comparison sorting is faster.
const FEW: usize = 600;
const DIGIT: u32 = 11;

/// Sorts numbers that are below 2^`high`, and already in order of their `low` lowest bits.
pub(crate) fn sort_bits(numbers: &mut Vec<u64>, low: u32, high: u32) {
    if numbers.len() < FEW {
        return numbers.sort_unstable();
    }
    let passes = (high - low).div_ceil(DIGIT).max(1);
    let width = (high - low).div_ceil(passes);
    let mut sorted = vec![0; numbers.len()];
    let mask = (1 << width) - 1;
    for shift in (0..passes).map(|pass| low + pass * width) {
        scatter(numbers, &mut sorted, |number| {
            (number >> shift) as usize & mask & ((1 << DIGIT) - 1)
        });
        std::mem::swap(numbers, &mut sorted);
    }
}

/// A stable counting sort by one digit.
fn scatter(numbers: &[u64], sorted: &mut [u64], digit: impl Fn(u64) -> usize) {
    let mut next = [0u32; 1 << DIGIT];
    numbers.iter().for_each(|&number| next[digit(number)] += 1);
    let mut before = 0;
    for count in &mut next {
        before += std::mem::replace(count, before);
    }
    for &number in numbers {
        let place = &mut next[digit(number)];
        sorted[*place as usize] = number;
        *place += 1;
    }
}

/// How many bits the number takes.
pub(crate) fn bits(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}
