//! The sweep along the first axis.
//!
//! The second axis is cut into *slots*: an event time, with the stretch up to the next. Slot 0 has
//! no event, and carries the first Kaplan–Meier curve. Each slot keeps the product of its own
//! factors, so a step touches only the slots below the rows that leave. A *line* is a slot at which
//! results are wanted. Any other slot is folded into the next once its rows have left.
//!
//! Weights are whole multiples of 2⁻⁵² of their total. So sums and differences are exact, and an
//! empty risk set is exactly zero.

use std::ops::Range;

use super::Pairs;
use super::influence::Influence;
use crate::{Control, Result};

#[derive(Clone, Copy)]
pub(super) struct Row {
    first: u32,
    pub slot: u32,
    /// Whether the second time is the slot's event, and not censored after it.
    pub fails: bool,
    weight: f64,
    pub square: f64,
}

/// The pairs at risk at two event times, by their fates there.
#[derive(Clone, Copy)]
pub(super) struct Fates {
    pub neither: f64,
    pub first_only: f64,
    pub second_only: f64,
    pub both: f64,
}

/// The slots that are kept, and the lines among them.
pub(super) struct Layout {
    pub slots: Vec<u32>,
    /// Indices into `slots`. The first is 0.
    pub lines: Vec<usize>,
}

pub(super) struct Sweep {
    rows: Vec<Row>,
    passed: usize,
    passed_at_folding: usize,
    /// The second axis's event times.
    events: Vec<u32>,
    /// For every slot: one past the last of its rows, and the second Kaplan–Meier curve.
    ends: Vec<usize>,
    second: Vec<f64>,
    layout: Layout,
    /// For the slots that are kept: the weight still at risk that fails there and that outlives
    /// it, and the product of the factors.
    failing: Vec<f64>,
    outliving: Vec<f64>,
    factors: Vec<f64>,
    influence: Option<Influence>,
}

impl Layout {
    pub fn index_of(&self, slot: u32) -> usize {
        self.slots.partition_point(|&other| other < slot)
    }
}

impl Sweep {
    /// The lines are the slots of these sorted atoms, or every slot.
    pub fn new(pairs: Pairs, atoms: Option<&[u32]>) -> Self {
        let (rows, events) = ordered_rows(pairs);
        let count = events.len() + 1;
        let mut lines: Vec<usize> = match atoms {
            Some(atoms) => atoms.iter().map(|&atom| slot_of(&events, atom) as usize).collect(),
            None => (0..count).collect(),
        };
        lines.insert(0, 0);
        lines.dedup();

        let (mut failing, mut outliving) = (vec![0.0; count], vec![0.0; count]);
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

    pub fn next_position(&self) -> Option<u32> {
        self.rows.get(self.passed).map(|row| row.first)
    }

    /// Passes the rows at the next position of the first axis.
    pub fn step(&mut self, control: &Control) -> Result<()> {
        control.begin_iteration()?;
        let (start, position) = (self.passed, self.rows[self.passed].first);
        self.passed += self.rows[start..].partition_point(|row| row.first == position);
        let is_event = position % 2 == 0;

        // From the top down, so that `leaving` is the weight that leaves from beyond a slot.
        let (mut leaving, mut end) = (0.0, 0);
        for at in (start..self.passed).rev() {
            let row = self.rows[at];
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

    /// The line of one of the atoms given at the start.
    pub fn line_of(&self, atom: u32) -> usize {
        let slot = slot_of(&self.events, atom);
        self.layout.lines.partition_point(|&index| self.layout.slots[index] < slot)
    }

    /// S(u, ·) on the slots that are kept.
    pub fn survival(&self) -> impl Iterator<Item = f64> {
        running_product(&self.factors)
    }

    /// On each line: the joint survival, and that of each time alone.
    pub fn survivals(&self) -> Vec<[f64; 3]> {
        let (joint, Layout { slots, lines }) = (self.survival().collect::<Vec<_>>(), &self.layout);
        lines.iter().map(|&at| [joint[at], joint[0], self.second[slots[at] as usize]]).collect()
    }

    /// On each line: the variances of the survival and distribution functions.
    pub fn variances(&self, survivals: &[[f64; 3]]) -> Option<Vec<[f64; 2]>> {
        Some(self.influence.as_ref()?.variances(&self.layout, survivals))
    }

    /// Takes out the weights that leave from beyond these slots, and that fail in them.
    fn leave(&mut self, slots: Range<usize>, first_only: f64, both: f64, is_event: bool) {
        let outliving = &mut self.outliving[slots.clone()];
        outliving.iter_mut().for_each(|weight| *weight -= first_only);
        if !is_event {
            return;
        }
        let (outliving, failing) = (&*outliving, &self.failing[slots.clone()]);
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

/// The rows in the sweep's order, with those that it cannot tell apart as one; and the events.
fn ordered_rows(pairs: Pairs) -> (Vec<Row>, Vec<u32>) {
    let kept = || (0..pairs.weights.len()).filter(|&row| pairs.weights[row] > 0.0);
    let seconds = kept().map(|row| pairs.positions[row][1]);
    let mut events: Vec<u32> = seconds.filter(|second| second % 2 == 0).collect();
    events.sort_unstable();
    events.dedup();

    let scale = 2f64.powi(52 - pairs.weights.iter().sum::<f64>().log2().ceil().max(-900.0) as i32);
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

fn slot_of(events: &[u32], atom: u32) -> u32 {
    events.partition_point(|&event| event <= atom) as u32
}

fn running_product(factors: &[f64]) -> impl Iterator<Item = f64> {
    factors.iter().scan(1.0, |product, factor| {
        *product *= factor;
        Some(*product)
    })
}

pub(super) fn retain<T>(column: &mut Vec<T>, kept: &[bool]) {
    let mut kept = kept.iter();
    column.retain(|_| kept.next() == Some(&true));
}
