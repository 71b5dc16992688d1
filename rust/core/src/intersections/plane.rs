//! This module finds the maximal intersections of a plane, by a sweep along x that handles 64
//! positions of y at once.
//!
//! A stretch of y is *fresh* if the last thing that happened to it was that a row entered. When a
//! row leaves, the maximal intersections that end there are the fresh stretches inside it that
//! reach from a start to the next end among the rows being crossed. Like the height map of
//! Maathuis (2005), it takes O(n²) steps.
//!
//! A *row* is one observation's rectangle. It *enters* the sweep at its left side and *leaves* at
//! its right. A filter gives each row a number called its *pull*, and keeps only the intersections
//! at which the *gradient*, the sum of the pulls of the rows that cover them, is high enough.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::bits::{Multiset, WORD, bits_inside, positions, words};
use super::{Budget, Filter};
use crate::table::Lists;
use crate::{Rectangles, Result, Span};

/// A thread claims the events in slabs of this many.
const EVENTS_IN_A_SLAB: usize = 64;
/// Fewer slabs than this do not repay waking a thread.
const SLABS_FOR_A_THREAD: usize = 8;

/// An `Event` is a row's entering or leaving the sweep line.
#[derive(Debug, Clone, Copy, Default)]
struct Event {
    /// Says where along the sweep it happens.
    x: u32,
    /// Holds the row's span on the other axis.
    y: Span,
    /// Holds the row's number.
    row: u32,
    /// Says whether the row enters, and does not leave.
    enters: bool,
}

/// Returns the maximal intersections of rectangles on two axes that pass the filter, with a part
/// for each slab of events.
pub(super) fn search(
    rows: &Rectangles,
    filter: Option<Filter>,
    budget: &Budget,
) -> Result<Vec<Rectangles>> {
    let event = |enters| {
        rows.iter().zip(0..).map(move |(sides, row)| {
            let x = if enters { sides[0].start } else { sides[0].end };
            (x as usize, Event { x, y: sides[1], row, enters })
        })
    };
    // Spans are half-open, so at one x rows leave before others enter.
    let mut events = Lists::bucket(rows.extent(0) + 1, event(false).chain(event(true))).items;
    events
        .chunk_by_mut(|a, b| (a.x, a.enters) == (b.x, b.enters))
        .for_each(|tied| tied.sort_unstable_by_key(|event| event.y.end));
    let height = rows.extent(1);
    let slabs: Vec<&[Event]> = events.chunks(EVENTS_IN_A_SLAB).collect();
    // Every thread's line passes all events, which is cheap, but searches only in the slabs that
    // it claims. The work is thus shared evenly, wherever the intersections lie.
    let unclaimed = AtomicUsize::new(0);
    let sweep = |_| {
        let mut line = SweepLine::new(height, filter);
        let mut passed = 0;
        let mut parts = Vec::new();
        loop {
            let slab = unclaimed.fetch_add(1, Relaxed);
            let Some(events) = slabs.get(slab) else { return Ok(parts) };
            slabs[passed..slab].iter().copied().flatten().for_each(|event| line.pass(event));
            let mut regions = Vec::new();
            for event in *events {
                if !event.enters {
                    line.find_ending(event, &mut regions);
                }
                line.pass(event);
            }
            budget.spend(regions.len())?;
            parts.push((slab, Rectangles::from_items(2, regions.into_flattened())));
            passed = slab + 1;
        }
    };
    let threads = rayon::current_num_threads().min(slabs.len().div_ceil(SLABS_FOR_A_THREAD));
    let parts: Vec<_> = (0..threads).into_par_iter().map(sweep).collect::<Result<_>>()?;
    let mut parts: Vec<_> = parts.into_iter().flatten().collect();
    parts.sort_unstable_by_key(|&(slab, _)| slab);
    Ok(parts.into_iter().map(|(_, regions)| regions).collect())
}

/// A `SweepLine` describes the rows that cross the present x.
struct SweepLine<'a> {
    /// Holds the first position along y of each of those rows.
    firsts: Multiset,
    /// Holds the last position of each.
    lasts: Multiset,
    /// Has a bit set for each position that is fresh.
    fresh: Vec<u64>,
    /// Holds the x at which a row last entered over each position, unless `entered_word` has a
    /// later one.
    entered: Vec<u32>,
    /// Holds the x at which a row last entered over the whole of each word.
    entered_word: Vec<u32>,
    /// Holds the filter, if there is one, with the gradient along the line.
    filter: Option<(Filter<'a>, Heights)>,
}

impl<'a> SweepLine<'a> {
    /// Returns a line of `height` positions that crosses no row.
    fn new(height: usize, filter: Option<Filter<'a>>) -> Self {
        let size = height.div_ceil(WORD);
        Self {
            firsts: Multiset::new(size),
            lasts: Multiset::new(size),
            fresh: vec![0; size],
            entered: vec![0; size * WORD],
            entered_word: vec![0; size],
            filter: filter.map(|filter| (filter, Heights(vec![0; height + 2]))),
        }
    }

    /// Lets a row enter or leave.
    fn pass(&mut self, event: &Event) {
        let sign = if event.enters { 1 } else { -1 };
        self.firsts.add(event.y.start, sign);
        self.lasts.add(event.y.end - 1, sign);
        if let Some((filter, heights)) = &mut self.filter {
            let pull = i64::from(sign) * filter.pulls[event.row as usize];
            heights.add_from(event.y.start as usize, pull);
            heights.add_from(event.y.end as usize, -pull);
        }
        let first = event.y.start as usize / WORD;
        let last = (event.y.end as usize - 1) / WORD;
        if first < last {
            self.fresh[first + 1..last].fill(if event.enters { u64::MAX } else { 0 });
            if event.enters {
                self.entered_word[first + 1..last].fill(event.x);
            }
        }
        for word in [first, last] {
            let inside = bits_inside(event.y, word);
            self.fresh[word] &= !inside;
            if event.enters {
                self.fresh[word] |= inside;
                let from = word * WORD + inside.trailing_zeros() as usize;
                self.entered[from..=word * WORD + inside.ilog2() as usize].fill(event.x);
            }
        }
    }

    /// Adds to `regions` the maximal intersections that end where this row leaves.
    fn find_ending(&self, event: &Event, regions: &mut Vec<[Span; 2]>) {
        let mut carry = false;
        for (word, inside) in words(event.y) {
            let fresh = self.fresh[word] & inside;
            let firsts = self.firsts.words[word];
            let lasts = self.lasts.words[word];
            // Adding a one at each start carries it up the fresh stretch to the next end.
            let through = fresh & !lasts;
            let (sum, overflow) = through.overflowing_add(firsts & through);
            let (sum, overflow_again) = sum.overflowing_add(u64::from(carry));
            carry = overflow | overflow_again;
            for last in positions(word, (sum | firsts) & lasts & fresh) {
                let is_high =
                    |(filter, heights): &(Filter, Heights)| heights.sum_at(last) >= filter.least;
                if self.filter.as_ref().is_none_or(is_high) {
                    let x = Span::new(self.entered[last].max(self.entered_word[word]), event.x);
                    let y = Span::new(self.firsts.last_up_to(last) as u32, last as u32 + 1);
                    regions.push([x, y]);
                }
            }
        }
    }
}

/// `Heights` hold the sum of pulls at each position, as a Fenwick tree.
struct Heights(Vec<i64>);

impl Heights {
    /// Adds the pull at this position and at all later ones.
    fn add_from(&mut self, position: usize, pull: i64) {
        let mut node = position + 1;
        while node < self.0.len() {
            self.0[node] += pull;
            node += node & node.wrapping_neg();
        }
    }

    /// Returns the sum of the pulls at this position.
    fn sum_at(&self, position: usize) -> i64 {
        let nodes = std::iter::successors(Some(position + 1), |node| {
            Some(node & (node - 1)).filter(|&n| n > 0)
        });
        nodes.map(|node| self.0[node]).sum()
    }
}
