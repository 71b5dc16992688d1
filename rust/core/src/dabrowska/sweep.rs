//! This module sweeps along the first axis, and multiplies the factors of Dabrowska's estimate.
//!
//! The joint survival S(u, v) is a product with a *factor* for each pair of event times up to u and
//! v. A time's *position*, or atom, is 2k for an event at the k-th distinct time, and 2k + 1 for
//! censoring there. A row *leaves* the risk sets when the sweep passes its first time.
//!
//! The second axis is cut into *slots*: an event time, with the gap up to the next. Slot 0 has no
//! event, and carries the first Kaplan–Meier curve. Each slot keeps the product of its own factors,
//! so a step touches only the slots below the rows that leave. A *line* is a slot at which results
//! are wanted. Any other slot is *folded* once its rows have left: its product is multiplied into
//! the next slot's, and it is dropped.
//!
//! Weights are whole multiples of 2⁻⁵² of their total. So sums and differences are exact, and an
//! empty risk set is exactly zero.

use std::ops::Range;

use super::Pairs;
use super::influence::Influence;
use crate::{Control, Result};

/// A `Row` is a pair of times as the sweep sees it.
#[derive(Clone, Copy)]
pub(super) struct Row {
    /// Holds the position of the first time.
    first: u32,
    /// Holds the slot of the second time.
    pub slot: u32,
    /// Says whether the second time is the slot's event, and not censored after it.
    pub fails: bool,
    /// Holds the weight, scaled to a whole number.
    weight: f64,
    /// Holds the sum of squared weights, on the same scale.
    pub square: f64,
}

/// `Fates` divide the weight at risk at two event times by which of the events a pair has.
#[derive(Clone, Copy)]
pub(super) struct Fates {
    /// Holds the weight that outlives both times.
    pub neither: f64,
    /// Holds the weight that fails at the first time and outlives the second.
    pub first_only: f64,
    /// Holds the weight that outlives the first time and fails at the second.
    pub second_only: f64,
    /// Holds the weight that fails at both times.
    pub both: f64,
}

/// A `Layout` lists the slots that are kept, and the lines among them.
pub(super) struct Layout {
    /// Holds the numbers of the slots that are kept, in increasing order.
    pub slots: Vec<u32>,
    /// Holds each line's index into `slots`. The first is 0.
    pub lines: Vec<usize>,
}

/// A `Sweep` holds S(u, ·) and the risk sets, where u is the last position that it has passed.
pub(super) struct Sweep {
    /// Holds the rows in order of their first times.
    rows: Vec<Row>,
    /// Counts the rows that have been passed.
    passed: usize,
    /// Counts the rows that had been passed when the slots were last folded.
    passed_at_folding: usize,
    /// Holds the second axis's event times.
    events: Vec<u32>,
    /// Holds for every slot the index after the last of its rows.
    ends: Vec<usize>,
    /// Holds for every slot the second Kaplan–Meier curve.
    second: Vec<f64>,
    /// Says which slots are kept. The next three fields have an entry for each of those.
    layout: Layout,
    /// Holds the weight still at risk that fails at the slot's event time.
    failing: Vec<f64>,
    /// Holds the weight still at risk that outlives it.
    outliving: Vec<f64>,
    /// Holds the product of the slot's factors so far.
    factors: Vec<f64>,
    /// Follows the rows' influences, if variances are wanted.
    influence: Option<Influence>,
}

impl Layout {
    /// Returns the index of a slot among those that are kept.
    pub fn index_of(&self, slot: u32) -> usize {
        self.slots.partition_point(|&other| other < slot)
    }
}

impl Sweep {
    /// Starts a sweep before the first row. The lines are the slots of these sorted atoms, or every
    /// slot.
    pub fn new(pairs: Pairs, atoms: Option<&[u32]>) -> Self {
        let (rows, events) = ordered_rows(pairs);
        let count = events.len() + 1;
        let mut lines: Vec<usize> = match atoms {
            Some(atoms) => atoms.iter().map(|&atom| slot_of(&events, atom) as usize).collect(),
            None => (0..count).collect(),
        };
        lines.insert(0, 0);
        lines.dedup();

        let mut failing = vec![0.0; count];
        let mut outliving = vec![0.0; count];
        let mut ends = vec![0; count];
        for (row, end) in rows.iter().zip(1..) {
            let weights = if row.fails { &mut failing } else { &mut outliving };
            weights[row.slot as usize] += row.weight;
            ends[row.slot as usize] = end;
        }
        for slot in (1..count).rev() {
            outliving[slot - 1] += outliving[slot] + failing[slot];
        }
        let factor =
            |(&fails, &outlives)| if fails > 0.0 { outlives / (outlives + fails) } else { 1.0 };
        let factors: Vec<f64> = failing.iter().zip(&outliving).map(factor).collect();
        Self {
            influence: pairs
                .squares
                .map(|_| Influence::new(&rows, &failing, &outliving, lines.len())),
            second: running_product(&factors).collect(),
            layout: Layout { slots: (0..count as u32).collect(), lines },
            passed: 0,
            passed_at_folding: 0,
            rows,
            events,
            ends,
            failing,
            outliving,
            factors,
        }
    }

    /// Returns the next position of the first axis that has rows, or `None` at the end.
    pub fn next_position(&self) -> Option<u32> {
        self.rows.get(self.passed).map(|row| row.first)
    }

    /// Passes the rows at the next position of the first axis.
    pub fn step(&mut self, control: &Control) -> Result<()> {
        control.begin_iteration()?;
        let start = self.passed;
        let position = self.rows[self.passed].first;
        self.passed += self.rows[start..].partition_point(|row| row.first == position);
        let is_event = position.is_multiple_of(2);

        // The rows go from the top down, so `leaving` is the weight that leaves from beyond a slot.
        let mut leaving = 0.0;
        let mut end = 0;
        for number in (start..self.passed).rev() {
            let row = self.rows[number];
            let index = self.layout.index_of(row.slot);
            self.leave(index + 1..end.max(index + 1), leaving, 0.0, is_event);
            end = index + 1;
            if row.fails {
                self.failing[index] -= row.weight;
                self.leave(index..end, leaving, row.weight, is_event);
                end = index;
            }
            leaving += row.weight;
        }
        self.leave(0..end, leaving, 0.0, is_event);
        if is_event {
            self.factors[0] *= self.outliving[0] / (self.outliving[0] + leaving);
        }
        if let Some(influence) = &mut self.influence {
            if is_event {
                influence.add_first_margin(leaving, self.outliving[0]);
            }
            influence.settle(&self.rows, start..self.passed, &self.layout, is_event);
        }
        if 8 * (self.passed - self.passed_at_folding) > self.factors.len() {
            self.fold();
        }
        Ok(())
    }

    /// Returns the line of one of the atoms given at the start.
    pub fn line_of(&self, atom: u32) -> usize {
        let slot = slot_of(&self.events, atom);
        self.layout.lines.partition_point(|&index| self.layout.slots[index] < slot)
    }

    /// Returns S(u, ·) on the slots that are kept.
    pub fn survival(&self) -> impl Iterator<Item = f64> {
        running_product(&self.factors)
    }

    /// Returns for each line the joint survival, and that of each time alone.
    pub fn survivals(&self) -> Vec<[f64; 3]> {
        let joint: Vec<f64> = self.survival().collect();
        let Layout { slots, lines } = &self.layout;
        lines
            .iter()
            .map(|&index| [joint[index], joint[0], self.second[slots[index] as usize]])
            .collect()
    }

    /// Returns for each line the variances of the survival and distribution functions, if the pairs
    /// have squared weights.
    pub fn variances(&self, survivals: &[[f64; 3]]) -> Option<Vec<[f64; 2]>> {
        Some(self.influence.as_ref()?.variances(&self.layout, survivals))
    }

    /// Takes out the weight `first_only` that leaves from beyond these slots. If it leaves by an
    /// event, this also multiplies each slot's factor by Dabrowska's
    ///
    /// 1 + (n₀₀ n₁₁ − n₁₀ n₀₁) / ((n₀₀ + n₀₁)(n₀₀ + n₁₀)),
    ///
    /// where n₀₀, n₁₀, n₀₁ and n₁₁ are the [`Fates`] in their order.
    fn leave(&mut self, slots: Range<usize>, first_only: f64, both: f64, is_event: bool) {
        let outliving = &mut self.outliving[slots.clone()];
        outliving.iter_mut().for_each(|weight| *weight -= first_only);
        if !is_event {
            return;
        }
        let outliving = &*outliving;
        let failing = &self.failing[slots.clone()];
        let regular = outliving.partition_point(|&neither| neither > 0.0);
        let fates = outliving[..regular].iter().zip(failing);
        let fates =
            fates.map(|(&neither, &second_only)| Fates { neither, first_only, second_only, both });
        let (factors, emptied) = self.factors[slots.clone()].split_at_mut(regular);
        for (factor, Fates { neither, second_only, .. }) in factors.iter_mut().zip(fates.clone()) {
            let margins = (neither + second_only) * (neither + first_only);
            *factor *= 1.0 + (neither * both - first_only * second_only) / margins;
        }
        // Where no pair outlives both times the factor is 0, unless it is 0/0, which counts as 1.
        for (factor, second_only) in emptied.iter_mut().zip(&failing[regular..]) {
            *factor *= f64::from(first_only * second_only == 0.0);
        }
        if let Some(influence) = &mut self.influence {
            influence.add_factors(slots, fates);
        }
    }

    /// Drops the slots that are no line and have no rows left. Each passes its factor on to the
    /// next.
    fn fold(&mut self) {
        self.passed_at_folding = self.passed;
        let Layout { slots, lines } = &mut self.layout;
        let mut kept: Vec<bool> =
            slots.iter().map(|&slot| self.ends[slot as usize] > self.passed).collect();
        lines.iter().for_each(|&index| kept[index] = true);
        let wanted: Vec<u32> = lines.iter().map(|&index| slots[index]).collect();
        for index in (1..kept.len()).filter(|&index| !kept[index - 1]) {
            self.factors[index] *= self.factors[index - 1];
        }
        retain(slots, &kept);
        for column in [&mut self.failing, &mut self.outliving, &mut self.factors] {
            retain(column, &kept);
        }
        self.layout.lines = wanted.into_iter().map(|slot| self.layout.index_of(slot)).collect();
        if let Some(influence) = &mut self.influence {
            influence.fold(&kept);
        }
    }
}

/// Returns the rows in the sweep's order, and the second axis's event times. Rows that the sweep
/// cannot tell apart become one.
fn ordered_rows(pairs: Pairs) -> (Vec<Row>, Vec<u32>) {
    let kept = || (0..pairs.weights.len()).filter(|&row| pairs.weights[row] > 0.0);
    let seconds = kept().map(|row| pairs.positions[row][1]);
    let mut events: Vec<u32> = seconds.filter(|second| second % 2 == 0).collect();
    events.sort_unstable();
    events.dedup();

    let total: f64 = pairs.weights.iter().sum();
    let scale = 2f64.powi(52 - total.log2().ceil().max(-900.0) as i32);
    let row = |row: usize| {
        let [first, second] = pairs.positions[row];
        Row {
            first,
            slot: slot_of(&events, second),
            fails: second % 2 == 0,
            weight: (pairs.weights[row] * scale).round().max(1.0),
            square: pairs.squares.map_or(0.0, |squares| squares[row] * scale * scale),
        }
    };
    let mut rows: Vec<Row> = kept().map(row).collect();
    let key = |row: &Row| (row.first, row.slot, !row.fails);
    rows.sort_by_key(key);
    rows.dedup_by(|row, earlier| {
        let same = key(row) == key(earlier);
        if same {
            earlier.weight += row.weight;
            earlier.square += row.square;
        }
        same
    });
    (rows, events)
}

/// Returns the slot of an atom, which is the number of event times at or before it.
fn slot_of(events: &[u32], atom: u32) -> u32 {
    events.partition_point(|&event| event <= atom) as u32
}

/// Returns the cumulative products of the factors.
fn running_product(factors: &[f64]) -> impl Iterator<Item = f64> {
    factors.iter().scan(1.0, |product, factor| {
        *product *= factor;
        Some(*product)
    })
}

/// Removes the entries of the column for which `kept` is false.
pub(super) fn retain<T>(column: &mut Vec<T>, kept: &[bool]) {
    let mut kept = kept.iter();
    column.retain(|_| kept.next() == Some(&true));
}
