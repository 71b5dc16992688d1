//! This module sorts integers by some of their bits, in linear time.

/// Below this many numbers, comparison sorting is faster.
const FEW: usize = 600;
/// From this many numbers on, each half goes to a thread.
const MANY: usize = 50_000;
/// A digit has at most this many bits.
const DIGIT: u32 = 13;
/// A short list takes digits of this many bits, since it does not repay a larger table of counts.
const SHORT_DIGIT: u32 = 11;

/// Sorts numbers that are below 2^`high`, and already in order of their `low` lowest bits.
pub(crate) fn sort_bits(numbers: &mut [u64], low: u32, high: u32) {
    if numbers.len() < FEW {
        numbers.sort_unstable();
    } else if numbers.len() < MANY || rayon::current_num_threads() == 1 {
        sort_by_digits(numbers, low, high);
    } else {
        let (first, second) = numbers.split_at_mut(numbers.len() / 2);
        rayon::join(|| sort_by_digits(first, low, high), || sort_by_digits(second, low, high));
        // This finds the two runs, and merges them.
        numbers.sort();
    }
}

/// Sorts by the bits from `low` up to `high`, with a stable counting sort for each digit from the
/// lowest up.
fn sort_by_digits(numbers: &mut [u64], low: u32, high: u32) {
    let widest = if numbers.len() < 1 << (DIGIT + 2) { SHORT_DIGIT } else { DIGIT };
    let passes = (high - low).div_ceil(widest).max(1);
    let width = (high - low).div_ceil(passes);
    let mut spare = vec![0; numbers.len()];
    let mut from = numbers;
    let mut to = spare.as_mut_slice();
    let mut next = vec![0u32; 1 << width];
    for shift in (0..passes).map(|pass| low + pass * width) {
        let digit = |number: u64| (number >> shift) as usize & ((1 << width) - 1);
        next.fill(0);
        from.iter().for_each(|&number| next[digit(number)] += 1);
        let mut before = 0;
        next.iter_mut().for_each(|count| before += std::mem::replace(count, before));
        for &number in from.iter() {
            let place = &mut next[digit(number)];
            to[*place as usize] = number;
            *place += 1;
        }
        std::mem::swap(&mut from, &mut to);
    }
    if passes % 2 == 1 {
        to.copy_from_slice(from);
    }
}

/// Returns how many bits the number takes.
pub(crate) fn bits(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}
