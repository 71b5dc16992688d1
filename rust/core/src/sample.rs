//! This module ranks the observations, and merges them into distinct rows.
//!
//! To *rank* is to replace times by *atoms*: atom 2k is the k-th distinct limit on an axis, and
//! atom 2k + 1 is the gap after it. A *span* is a half-open range of atoms. A *unit* is one sampled
//! subject, and a row may stand for several that have the same times and sampling weight.

use rayon::prelude::*;

use crate::error::require;
use crate::{Closed, Error, Interval, Ranks, Rectangles, Result, Span};

/// This limit on the rows keeps every atom's number within 32 bits.
const MOST_ROWS: u64 = 500_000_000;
/// A row may have at most this many times.
const MOST_AXES: u64 = 8;

/// `Times` hold the limits of one time in every row. Open ends are infinite.
#[derive(Debug, Clone, Copy)]
pub struct Times<'a> {
    /// Holds each row's lower limit.
    pub left: &'a [f64],
    /// Holds each row's upper limit, which equals the lower for an exact time.
    pub right: &'a [f64],
    /// Says which finite limits belong to an interval.
    pub closed: Closed,
}

/// `Observations` are the caller's columns, each with a value for every row.
#[derive(Debug, Clone, Default)]
pub struct Observations<'a> {
    /// Holds the limits on each axis.
    pub times: Vec<Times<'a>>,
    /// Holds the times of delayed entry, which need a single axis. A row was observed only because
    /// its time exceeds this.
    pub entry: Option<&'a [f64]>,
    /// Says how many sampled units each row stands for. The default is one.
    pub counts: Option<&'a [f64]>,
    /// Holds the sampling weight of each of those units. The default is one.
    pub weights: Option<&'a [f64]>,
}

/// A `Sample` holds the distinct rows with positive weight, in an order that depends on their
/// values alone.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    /// Holds each row as a span of atoms on every axis.
    pub rows: Rectangles,
    /// Holds, under delayed entry, the first atom at which each row could be observed.
    pub entry: Option<Vec<u32>>,
    /// Says how many sampled units each row stands for.
    pub counts: Vec<f64>,
    /// Holds the sampling weight of each of those units.
    pub weights: Vec<f64>,
}

impl Sample {
    /// Checks, ranks and merges the observations. Returns the sample, and the ranks that give the
    /// meaning of each axis's atoms.
    pub fn new(observations: &Observations) -> Result<(Self, Vec<Ranks>)> {
        observations.check()?;
        let rank = |times| rank_axis(times, observations.entry);
        let (ranks, columns): (Vec<_>, Vec<_>) = if observations.len() < 1_000 {
            observations.times.iter().map(rank).unzip()
        } else {
            observations.times.par_iter().map(rank).unzip()
        };
        let keys = Rectangles::from_columns(columns.into_iter().flatten().collect());

        let mut sample = Self::merge(&keys, observations);
        if observations.entry.is_some() {
            sample.entry = Some(sample.rows.column(1).map(|seen| seen.start).collect());
            sample.rows = Rectangles::from_items(1, sample.rows.column(0).collect());
        }
        require(!sample.rows.is_empty(), || "no row has a positive weight".into())?;
        Ok((sample, ranks))
    }

    /// Merges the rows whose rectangles in `keys` and sampling weights are equal, and drops those
    /// without weight.
    fn merge(keys: &Rectangles, observations: &Observations) -> Self {
        let groups = keys.sorted_groups();
        let mut counts = Vec::with_capacity(groups.len());
        let mut weights = Vec::with_capacity(groups.len());
        let mut kept = Vec::with_capacity(groups.len());
        let mut units = Vec::new();
        for equal in groups.iter() {
            if observations.weights.is_none() && (observations.counts.is_none() || equal.len() == 1)
            {
                let count = observations.weight_and_count(equal[0] as usize).1 * equal.len() as f64;
                if count > 0.0 {
                    kept.push(equal[0] as usize);
                    weights.push(1.0);
                    counts.push(count);
                }
                continue;
            }
            units.clear();
            units.extend(equal.iter().map(|&row| observations.weight_and_count(row as usize)));
            units.retain(|&(weight, count)| weight > 0.0 && count > 0.0);
            // The units are sorted, so that the sums round the same way for any order of the rows.
            units.sort_unstable_by_key(|(weight, count)| (weight.to_bits(), count.to_bits()));
            for alike in units.chunk_by(|a, b| a.0 == b.0) {
                kept.push(equal[0] as usize);
                weights.push(alike[0].0);
                counts.push(alike.iter().map(|&(_, count)| count).sum());
            }
        }
        Self { rows: keys.select(kept), entry: None, counts, weights }
    }

    /// Returns each row's count times its sampling weight.
    pub(crate) fn row_weights(&self) -> impl Iterator<Item = f64> + Clone {
        self.counts.iter().zip(&self.weights).map(|(count, weight)| count * weight)
    }

    /// Returns the same rows with other counts, less those whose count is zero.
    pub(crate) fn recount(&self, counts: &[f64]) -> Self {
        let kept = || (0..counts.len()).filter(|&row| counts[row] > 0.0);
        Self {
            rows: self.rows.select(kept()),
            entry: self.entry.as_ref().map(|entry| kept().map(|row| entry[row]).collect()),
            counts: kept().map(|row| counts[row]).collect(),
            weights: kept().map(|row| self.weights[row]).collect(),
        }
    }
}

impl Observations<'_> {
    /// Returns the number of rows.
    fn len(&self) -> usize {
        self.times.first().map_or(0, |times| times.left.len())
    }

    /// Returns a row's sampling weight and count, each of which is one if its column is absent.
    fn weight_and_count(&self, row: usize) -> (f64, f64) {
        let value = |column: Option<&[f64]>| column.map_or(1.0, |values| values[row]);
        (value(self.weights), value(self.counts))
    }

    /// Returns an error for a table that is empty, ragged or too large, or for its first invalid
    /// row.
    fn check(&self) -> Result<()> {
        for (what, size, limit) in
            [("rows", self.len(), MOST_ROWS), ("axes", self.times.len(), MOST_AXES)]
        {
            if size as u64 > limit {
                return Err(Error::TooLarge { what, limit });
            }
        }
        require(self.len() > 0, || "there are no rows".into())?;
        let limits = self.times.iter().flat_map(|times| [times.left, times.right]);
        let mut columns = limits.chain(self.entry).chain(self.counts).chain(self.weights);
        require(columns.all(|column| column.len() == self.len()), || {
            "the columns differ in length".into()
        })?;
        for times in &self.times {
            let impossible = |row| !times.interval(row).is_possible();
            self.refuse_rows("holds no time", impossible)?;
        }
        for column in [self.counts, self.weights].into_iter().flatten() {
            let invalid = |row: usize| !(0.0..f64::INFINITY).contains(&column[row]);
            self.refuse_rows("has a negative or non-finite weight", invalid)?;
        }
        if let Some(entry) = self.entry {
            require(self.times.len() == 1, || "delayed entry needs a single axis".into())?;
            let late = |row: usize| entry[row].is_nan() || entry[row] >= self.times[0].right[row];
            self.refuse_rows("enters after its event", late)?;
        }
        Ok(())
    }

    /// Returns an error that names the first bad row and its `problem`, if there is such a row.
    fn refuse_rows(&self, problem: &str, is_bad: impl Fn(usize) -> bool) -> Result<()> {
        let bad = (0..self.len()).find(|&row| is_bad(row));
        bad.map_or(Ok(()), |row| Err(Error::Invalid(format!("row {row} {problem}"))))
    }
}

impl Times<'_> {
    /// Returns the interval of one row.
    fn interval(&self, row: usize) -> Interval {
        Interval::new(self.left[row], self.right[row], self.closed)
    }
}

/// Returns an axis's ranks and a column with the rows' spans of atoms. Under delayed entry, a
/// second column has the stretches in which the rows could be observed.
fn rank_axis(times: &Times, entry: Option<&[f64]>) -> (Ranks, Vec<Vec<Span>>) {
    let rows = times.left.len();
    let (ranks, rank) = Ranks::of(&[times.left, times.right, entry.unwrap_or_default()]);
    let span = |row| Ranks::span(rank[row], rank[rows + row], times.interval(row).closed);
    let spans: Vec<Span> = (0..rows).map(span).collect();
    if entry.is_none() {
        return (ranks, vec![spans]);
    }
    let infinity = ranks.values.len() as u32 - 1;
    // Among [left, right) intervals a row is at risk at its entry itself. Otherwise the earlier
    // entrants alone could have events at that instant, with a hazard of their own.
    let includes_entry =
        times.closed == Closed::Left && times.left.iter().zip(times.right).all(|(l, r)| l < r);
    let seen = rank[2 * rows..].iter().map(|&entry| {
        let closed = if includes_entry && entry > 0 { Closed::Left } else { Closed::Neither };
        Ranks::span(entry, infinity, closed)
    });
    let clipped = spans.iter().zip(seen.clone()).map(|(span, seen)| span.intersect(seen));
    (ranks, vec![clipped.collect(), seen.collect()])
}
