//! This module has intervals of times, and the ranks that replace their limits.
//!
//! The distinct limits v₀ = −∞ < v₁ < … < ∞ of an axis cut it into *atoms*: atom 2k is the time
//! vₖ, and atom 2k + 1 is the open stretch (vₖ, vₖ₊₁). An interval is a [`Span`] of atoms, so open
//! and closed ends are compared as integers and no epsilon is needed.

use crate::radix::sort_bits;

/// `Closed` says which ends belong to an interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Closed {
    /// The interval is (left, right).
    Neither = 0,
    /// The interval is [left, right).
    Left = 1,
    /// The interval is (left, right].
    Right = 2,
    /// The interval is [left, right], with both ends.
    Both = 3,
}

impl Closed {
    /// Returns the variant that includes the given ends.
    fn from_ends(left: bool, right: bool) -> Self {
        match (left, right) {
            (false, false) => Self::Neither,
            (true, false) => Self::Left,
            (false, true) => Self::Right,
            (true, true) => Self::Both,
        }
    }

    /// Returns whether the left end belongs to the interval.
    fn left(self) -> bool {
        matches!(self, Self::Left | Self::Both)
    }

    /// Returns whether the right end belongs to the interval.
    fn right(self) -> bool {
        matches!(self, Self::Right | Self::Both)
    }
}

/// An `Interval` is one coordinate of an observation: exact, censored on either or both sides, or
/// missing.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Interval {
    /// Holds the lower limit, which may be −∞.
    pub left: f64,
    /// Holds the upper limit, which may be ∞.
    pub right: f64,
    /// Says which of the limits belong to the interval.
    pub closed: Closed,
}

impl Interval {
    /// Builds an interval whose ends follow the convention. Equal limits are an exact time, and an
    /// infinite limit is open, whatever the convention.
    pub fn new(left: f64, right: f64, convention: Closed) -> Self {
        let exact = left == right;
        let closed = Closed::from_ends(
            left.is_finite() & (exact | convention.left()),
            right.is_finite() & (exact | convention.right()),
        );
        Self { left, right, closed }
    }

    /// Returns whether any time lies inside. A NaN limit leaves none.
    pub fn is_possible(self) -> bool {
        self.left < self.right || (self.left == self.right && self.left.is_finite())
    }
}

/// A `Span` is the half-open range of integers `start..end`, such as atoms, cells or points.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    /// Holds the first integer inside.
    pub start: u32,
    /// Holds the integer after the last one inside.
    pub end: u32,
}

impl Span {
    /// This span covers every other.
    pub const ALL: Self = Self { start: 0, end: u32::MAX };

    /// Returns the span `start..end`.
    pub fn new(start: u32, end: u32) -> Self {
        Self { start, end }
    }

    /// Returns the span as a range that can index a slice.
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }

    /// Returns the number of integers inside.
    pub fn width(self) -> u32 {
        self.end - self.start
    }

    /// Returns whether the position lies inside.
    pub fn contains(self, position: u32) -> bool {
        (self.start <= position) & (position < self.end)
    }

    /// Returns whether all of the other span lies inside this one.
    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// Returns whether two spans that are not empty have an integer in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// Returns the common part of two spans. Without one, the result's start is not below its end.
    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }
}

/// `Ranks` give the meaning of one axis's atoms.
#[derive(Debug, Clone, PartialEq)]
pub struct Ranks {
    /// Holds the axis's distinct limits in increasing order, from −∞ to ∞.
    pub values: Vec<f64>,
}

impl Ranks {
    /// Ranks the values of all columns together. Returns the ranks column after column.
    pub(crate) fn of(columns: &[&[f64]]) -> (Self, Vec<u32>) {
        // Adding zero turns −0 into 0.
        let mut all = Vec::with_capacity(columns.iter().map(|column| column.len()).sum());
        columns.iter().for_each(|column| all.extend(column.iter().map(|value| value + 0.0)));

        // Left-censored rows often share the lowest limit, such as 0, so that needs no sorting.
        let lowest = lowest_finite(&all);

        // A key has 33 leading bits of the value above its position. Rare ties are settled after.
        /// This many low bits of a key hold the value's position.
        const POSITION: u32 = 31;
        let position = |key: u64| (key & ((1 << POSITION) - 1)) as usize;
        let mut keys = vec![0; all.len() + 1];
        let mut count = 0;
        for (&value, position) in all.iter().zip(0..) {
            keys[count] = sort_key(value) >> POSITION << POSITION | position;
            count += usize::from((lowest < value) & (value < f64::INFINITY));
        }
        keys.truncate(count);
        sort_bits(&mut keys, POSITION, u64::BITS);
        for tied in keys.chunk_by_mut(|a, b| a >> POSITION == b >> POSITION) {
            if tied.len() > 1 {
                tied.sort_unstable_by_key(|&key| sort_key(all[position(key)]));
            }
        }

        // The values are gathered in a loop of their own, so that the scattered reads overlap.
        let mut values = Vec::with_capacity(count + 3);
        values.extend([f64::NEG_INFINITY, lowest]);
        values.extend(keys.iter().map(|&key| all[position(key)]));
        values.push(f64::INFINITY);
        let last = values.windows(2).filter(|pair| pair[0] != pair[1]).count() as u32;
        let unsorted =
            |&value| if value == f64::INFINITY { last } else { u32::from(value == lowest) };
        let mut ranks: Vec<u32> = all.iter().map(unsorted).collect();
        let mut rank = 1;
        for (&key, pair) in keys.iter().zip(values[1..].windows(2)) {
            rank += u32::from(pair[0] != pair[1]);
            ranks[position(key)] = rank;
        }
        values.dedup();
        values.shrink_to_fit();
        (Self { values }, ranks)
    }

    /// Returns the atoms of the interval whose limits have these ranks.
    pub(crate) fn span(left: u32, right: u32, closed: Closed) -> Span {
        Span::new(2 * left + u32::from(!closed.left()), 2 * right + u32::from(closed.right()))
    }

    /// Returns the neighbouring limits with the smallest relative difference, unless that is large
    /// or both are whole numbers. They may be one time, rounded in two ways.
    pub fn near_tie(&self) -> Option<(f64, f64)> {
        let size = |pair: &[f64]| if pair[1] > -pair[0] { pair[1] } else { -pair[0] };
        let difference = |pair: &[f64]| (pair[1] - pair[0]) / size(pair);
        self.values[1..self.values.len() - 1]
            .windows(2)
            .filter(|pair| {
                pair[1] - pair[0] <= 1e-7 * size(pair)
                    && pair.iter().any(|value| value.fract() != 0.0)
            })
            .min_by(|a, b| difference(a).total_cmp(&difference(b)))
            .map(|pair| (pair[0], pair[1]))
    }

    /// Returns the interval of the times that a span of atoms holds.
    pub fn interval(&self, span: Span) -> Interval {
        Interval {
            left: self.values[span.start as usize / 2],
            right: self.values[span.end as usize / 2],
            closed: Closed::from_ends(span.start.is_multiple_of(2), !span.end.is_multiple_of(2)),
        }
    }
}

/// Returns the lowest finite value, or ∞ if there is none.
fn lowest_finite(values: &[f64]) -> f64 {
    let lower = |lowest: f64, value: f64| {
        let value = if value > f64::NEG_INFINITY { value } else { f64::INFINITY };
        if value < lowest { value } else { lowest }
    };
    // Eight values are taken at a time, so that the comparisons overlap.
    let (eights, rest) = values.as_chunks::<8>();
    let lanes = eights
        .iter()
        .fold([f64::INFINITY; 8], |lanes, next| std::array::from_fn(|k| lower(lanes[k], next[k])));
    lanes.iter().chain(rest).copied().fold(f64::INFINITY, lower)
}

/// Returns an integer that sorts as the float does.
fn sort_key(value: f64) -> u64 {
    let bits = value.to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This is the limit of an open end.
    const INF: f64 = f64::INFINITY;

    /// Ranks the limits, and returns the ranks with each interval's span of atoms.
    fn spans(limits: &[(f64, f64)], convention: Closed) -> (Ranks, Vec<Span>) {
        let (left, right): (Vec<f64>, Vec<f64>) = limits.iter().copied().unzip();
        let (ranks, rank) = Ranks::of(&[&left, &right]);
        let span = |row: usize| {
            let closed = Interval::new(left[row], right[row], convention).closed;
            Ranks::span(rank[row], rank[left.len() + row], closed)
        };
        (ranks, (0..limits.len()).map(span).collect())
    }

    #[test]
    fn touching_intervals_overlap_only_when_both_ends_are_closed() {
        for (convention, overlap) in
            [(Closed::Right, false), (Closed::Left, false), (Closed::Both, true)]
        {
            let (_, spans) = spans(&[(0.0, 2.0), (2.0, 4.0)], convention);
            assert_eq!(spans[0].overlaps(spans[1]), overlap);
        }
    }

    #[test]
    fn one_unit_in_the_last_place_is_an_overlap() {
        let (_, spans) = spans(&[(0.0, 0.1 + 0.2), (0.3, 1.0)], Closed::Right);
        assert!(spans[0].overlaps(spans[1]));
    }

    #[test]
    fn an_axis_without_a_finite_limit_has_one_stretch() {
        let (ranks, spans) = spans(&[(-INF, INF)], Closed::Right);
        assert_eq!((ranks.values, spans), (vec![-INF, INF], vec![Span::new(1, 2)]));
    }

    #[test]
    fn negative_zero_is_zero() {
        let (_, spans) = spans(&[(-0.0, -0.0), (0.0, 0.0)], Closed::Right);
        assert_eq!(spans[0], spans[1]);
    }

    #[test]
    fn every_kind_of_interval_comes_back_from_its_span() {
        let limits = [(-3.0, -3.0), (-INF, -1.0), (2.0, INF), (-1.0, 2.0), (-INF, INF)];
        let closed = [Closed::Both, Closed::Right, Closed::Neither, Closed::Right, Closed::Neither];
        let (ranks, spans) = spans(&limits, Closed::Right);
        for (((left, right), closed), span) in limits.into_iter().zip(closed).zip(spans) {
            assert_eq!(ranks.interval(span), Interval { left, right, closed });
        }
    }
}
