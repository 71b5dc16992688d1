//! The maximal intersections of a plane, by a sweep along x that handles 64 positions of y at once.
//!
//! A stretch of y is *fresh* if the last thing that happened to it was that a row entered. When a
//! row leaves, the maximal intersections that end there are the fresh stretches inside it that
//! reach from a start to the next end among the rows being crossed. Like the height map of
//! Maathuis (2005), it takes O(n²) steps.

use rayon::prelude::*;

use super::bits::{Multiset, WORD, bits_inside, positions, words};
use super::{Budget, Filter};
use crate::table::Lists;
use crate::{Rectangles, Result, Span};

const EVENTS_IN_A_SLAB: usize = 64;
/// Setting up a line costs a pass over all earlier events, so it should serve this many.
const FEWEST_SLABS: usize = 6;

#[derive(Debug, Clone, Copy, Default)]
struct Event {
    x: u32,
    y: Span,
    row: u32,
    enters: bool,
}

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
    // A thread sets up its line where its share of the slabs begins, and carries it through them.
    let sweep_slab = |kept: &mut Option<(usize, _)>, (slab, passed): (usize, &[Event])| {
        let earlier = &events[..slab * EVENTS_IN_A_SLAB];
        let carried = kept.take().filter(|&(next, _)| next == slab).map(|(_, line)| line);
        let mut line = carried.unwrap_or_else(|| SweepLine::after(earlier, height, filter));
        let mut found = Rectangles::new(2);
        passed.iter().for_each(|event| line.pass(event, &mut found));
        *kept = Some((slab + 1, line));
        budget.spend(found.len())?;
        Ok(found)
    };
    let slabs = events.par_chunks(EVENTS_IN_A_SLAB).enumerate().with_min_len(FEWEST_SLABS);
    slabs.map_init(|| None, sweep_slab).collect()
}

struct SweepLine<'a> {
    /// The first and last positions of the rows being crossed.
    firsts: Multiset,
    lasts: Multiset,
    fresh: Vec<u64>,
    /// The x at which a row last entered over each position is the larger of its own entry and its
    /// word's.
    entered: Vec<u32>,
    entered_word: Vec<u32>,
    filter: Option<(Filter<'a>, Heights)>,
}

impl<'a> SweepLine<'a> {
    /// The state that passing the events would leave.
    fn after(events: &[Event], height: usize, filter: Option<Filter<'a>>) -> Self {
        let size = height.div_ceil(WORD);
        let mut line = Self {
            firsts: Multiset::new(size),
            lasts: Multiset::new(size),
            fresh: vec![0; size],
            entered: vec![0; size * WORD],
            entered_word: vec![0; size],
            filter: filter.map(|filter| (filter, Heights(vec![0; height + 2]))),
        };
        events.iter().for_each(|event| line.count(event));
        // Only the last event at each position matters.
        let mut unsettled: Vec<(usize, u64)> = words(Span::new(0, height as u32)).collect();
        for event in events.iter().rev() {
            let reach = event.y.start as usize / WORD..(event.y.end as usize).div_ceil(WORD);
            let [first, end] = [reach.start, reach.end]
                .map(|word| unsettled.partition_point(|&(other, _)| other < word));
            let mut is_any_settled = false;
            for (word, open) in &mut unsettled[first..end] {
                let reached = *open & bits_inside(event.y, *word);
                if event.enters {
                    line.fresh[*word] |= reached;
                    positions(*word, reached).for_each(|y| line.entered[y] = event.x);
                }
                *open &= !reached;
                is_any_settled |= *open == 0;
            }
            if is_any_settled {
                unsettled.retain(|&(_, open)| open != 0);
            }
        }
        line
    }

    fn pass(&mut self, event: &Event, found: &mut Rectangles) {
        if event.enters {
            self.enter(event);
        } else {
            self.leave(event, found);
        }
        self.count(event);
    }

    fn count(&mut self, event: &Event) {
        let sign = if event.enters { 1 } else { -1 };
        self.firsts.add(event.y.start, sign);
        self.lasts.add(event.y.end - 1, sign);
        if let Some((filter, heights)) = &mut self.filter {
            let pull = i64::from(sign) * filter.pulls[event.row as usize];
            heights.add_from(event.y.start as usize, pull);
            heights.add_from(event.y.end as usize, -pull);
        }
    }

    fn enter(&mut self, event: &Event) {
        for (word, inside) in words(event.y) {
            self.fresh[word] |= inside;
            if inside == u64::MAX {
                self.entered_word[word] = event.x;
            } else {
                let first = word * WORD + inside.trailing_zeros() as usize;
                self.entered[first..=word * WORD + inside.ilog2() as usize].fill(event.x);
            }
        }
    }

    fn leave(&mut self, event: &Event, found: &mut Rectangles) {
        let mut carry = false;
        for (word, inside) in words(event.y) {
            let fresh = self.fresh[word] & inside;
            self.fresh[word] &= !inside;
            let (firsts, lasts) = (self.firsts.words[word], self.lasts.words[word]);
            // Adding a one at each start carries it up the fresh stretch to the next end.
            let through = fresh & !lasts;
            let (sum, overflow) = through.overflowing_add(firsts & through);
            let (sum, overflow_again) = sum.overflowing_add(u64::from(carry));
            carry = overflow | overflow_again;
            for last in positions(word, (sum | firsts) & lasts & fresh) {
                if self
                    .filter
                    .as_ref()
                    .is_none_or(|(filter, heights)| heights.at(last) >= filter.least)
                {
                    let x = Span::new(self.entered[last].max(self.entered_word[word]), event.x);
                    found
                        .push([x, Span::new(self.firsts.last_up_to(last) as u32, last as u32 + 1)]);
                }
            }
        }
    }
}

/// The sum of pulls at each position, as a Fenwick tree.
struct Heights(Vec<i64>);

impl Heights {
    fn add_from(&mut self, position: usize, pull: i64) {
        let mut node = position + 1;
        while node < self.0.len() {
            self.0[node] += pull;
            node += node & node.wrapping_neg();
        }
    }

    fn at(&self, position: usize) -> i64 {
        let nodes = std::iter::successors(Some(position + 1), |node| {
            Some(node & (node - 1)).filter(|&n| n > 0)
        });
        nodes.map(|node| self.0[node]).sum()
    }
}
