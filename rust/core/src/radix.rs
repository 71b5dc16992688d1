//! Sorts integers by some of their bits, in linear time.

/// Below this many, comparison sorting is faster.
const FEW: usize = 600;
/// From this many on, each half goes to a thread.
const MANY: usize = 50_000;
const DIGIT: u32 = 11;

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

/// A stable counting sort by each digit, from the lowest up.
fn sort_by_digits(numbers: &mut [u64], low: u32, high: u32) {
    let passes = (high - low).div_ceil(DIGIT).max(1);
    let width = (high - low).div_ceil(passes);
    let mut spare = vec![0; numbers.len()];
    let (mut from, mut to) = (numbers, spare.as_mut_slice());
    let digit = |number: u64, pass: usize| {
        (number >> (low + pass as u32 * width)) as usize & ((1 << width) - 1) & ((1 << DIGIT) - 1)
    };
    let mut counts = vec![[0u32; 1 << DIGIT]; passes as usize];
    for &number in from.iter() {
        counts.iter_mut().enumerate().for_each(|(pass, counts)| counts[digit(number, pass)] += 1);
    }
    for (pass, next) in counts.iter_mut().enumerate() {
        let mut before = 0;
        next.iter_mut().for_each(|count| before += std::mem::replace(count, before));
        for &number in from.iter() {
            let place = &mut next[digit(number, pass)];
            to[*place as usize] = number;
            *place += 1;
        }
        std::mem::swap(&mut from, &mut to);
    }
    if passes % 2 == 1 {
        to.copy_from_slice(from);
    }
}

/// How many bits the number takes.
pub(crate) fn bits(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}
