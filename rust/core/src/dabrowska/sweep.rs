//! The sweep along the first axis, which keeps S(u, ·) and the rows' influence on its logarithm.
//!
//! The second axis is cut into *slots*: an event time, with the stretch up to the next. Slot 0 has
//! no event. A *line* is a slot at which results are wanted. A slot that is no line and has lost
//! its rows adds only factors of one, and is dropped.
//!
//! Weights at risk are always sums, never differences, so an empty risk set is exactly zero.

use super::Pairs;
use crate::{Control, Result};

/// One number for the rows whose event is the slot's, and one for those who outlive it.
type ByFate = [f64; 2];
const FAILS: usize = 0;
const OUTLIVES: usize = 1;

#[derive(Clone, Copy)]
struct Row {
    first: u32,
    slot: u32,
    fate: usize,
    weight: f64,
    square: f64,
    /// The weight and square of the later rows of the same slot and fate.
    remaining: [f64; 2],
}

#[derive(Default)]
pub(super) struct Sweep {
    rows: Vec<Row>,
    passed: usize,
    events: Vec<u32>,
    with_influence: bool,
    /// Each line's slot, and its index among the slots that are kept.
    lines: Vec<(u32, usize)>,
    /// For each line, the squared influences of the rows that the sweep has passed.
    settled: Vec<f64>,
    passed_at_pruning: usize,

    // The rest have an entry for each slot that is kept.
    slots: Vec<u32>,
    survival: Vec<f64>,
    weights: Vec<ByFate>,
    squares: Vec<ByFate>,
    /// The derivative of log S in the weight of a row that is still at risk.
    influence: Vec<ByFate>,
    /// The weights and influence of the rows that fail on the first axis in this step.
    failing: Vec<ByFate>,
    failing_influence: Vec<ByFate>,
    /// The weight that outlives the slot's event, by its fate on the first axis in this step.
    beyond: Vec<ByFate>,
}

impl Sweep {
    /// The lines are the slots of these sorted atoms, or every slot.
    pub fn new(pairs: Pairs, atoms: Option<&[u32]>) -> Self {
        let kept = || (0..pairs.weights.len()).filter(|&row| pairs.weights[row] > 0.0);
        let mut events: Vec<u32> =
            kept().map(|row| pairs.positions[row][1]).filter(|second| second % 2 == 0).collect();
        events.sort_unstable();
        events.dedup();
        let count = events.len() + 1;
        let mut sweep = Self { events, with_influence: pairs.squares.is_some(), ..Self::default() };

        let row = |row: usize| {
            let ([first, second], weight) = (pairs.positions[row], pairs.weights[row]);
            let square = pairs.squares.map_or(0.0, |squares| squares[row]);
            let (slot, fate) = (sweep.slot_of(second), second as usize % 2);
            Row { first, slot, fate, weight, square, remaining: [0.0; 2] }
        };
        sweep.rows = merged(kept().map(row).collect());
        sweep.slots = (0..count as u32).collect();
        let mut lines: Vec<u32> = match atoms {
            Some(atoms) => atoms.iter().map(|&atom| sweep.slot_of(atom)).collect(),
            None => sweep.slots.clone(),
        };
        lines.dedup();
        sweep.lines = lines.into_iter().map(|slot| (slot, slot as usize)).collect();
        sweep.settled = vec![0.0; sweep.lines.len()];

        let zeros = || vec![[0.0; 2]; count];
        (sweep.weights, sweep.squares, sweep.influence) = (zeros(), zeros(), zeros());
        (sweep.failing, sweep.failing_influence, sweep.beyond) = (zeros(), zeros(), zeros());
        for row in sweep.rows.iter_mut().rev() {
            let weight = &mut sweep.weights[row.slot as usize][row.fate];
            let square = &mut sweep.squares[row.slot as usize][row.fate];
            row.remaining = [*weight, *square];
            *weight += row.weight;
            *square += row.square;
        }
        sweep.start_from_kaplan_meier();
        sweep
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
        let mut top = 0;
        for row in &self.rows[start..self.passed] {
            top = self.index_of(row.slot);
            [self.weights[top][row.fate], self.squares[top][row.fate]] = row.remaining;
            if is_event {
                self.failing[top][row.fate] = row.weight;
            }
        }
        if is_event {
            self.multiply(top);
            self.failing[..=top].fill([0.0; 2]);
        }
        if self.with_influence {
            self.settle(start, is_event);
        }
        if 8 * (self.passed - self.passed_at_pruning) > self.slots.len() {
            self.prune();
        }
        Ok(())
    }

    /// The line of one of the atoms given at the start.
    pub fn line_of(&self, atom: u32) -> usize {
        let slot = self.slot_of(atom);
        self.lines.partition_point(|line| line.0 < slot)
    }

    pub fn survival_on(&self, line: usize) -> f64 {
        self.survival[self.lines[line].1]
    }

    /// S(u, ·) on the slots that are kept.
    pub fn survival(&self) -> &[f64] {
        &self.survival
    }

    /// The variance of log S on each line. A row beyond a line counts as censored on it.
    pub fn relative_variances(&self) -> Vec<f64> {
        let mut variances = self.settled.clone();
        let (mut within, mut start) = (0.0, 0);
        for (variance, &(_, index)) in variances.iter_mut().zip(&self.lines) {
            let slots = self.squares[start..=index].iter().zip(&self.influence[start..=index]);
            within += slots.map(|(s, i)| s[0] * i[0] * i[0] + s[1] * i[1] * i[1]).sum::<f64>();
            start = index + 1;
            *variance += within;
        }
        let (mut beyond, mut end) = (0.0, self.slots.len());
        for (variance, &(_, index)) in variances.iter_mut().zip(&self.lines).rev() {
            beyond += total(&self.squares[index + 1..end]);
            end = index + 1;
            *variance += beyond * self.influence[index][OUTLIVES].powi(2);
        }
        variances
    }

    fn slot_of(&self, atom: u32) -> u32 {
        self.events.partition_point(|&event| event <= atom) as u32
    }

    fn index_of(&self, slot: u32) -> usize {
        self.slots.partition_point(|&other| other < slot)
    }

    fn start_from_kaplan_meier(&mut self) {
        self.sum_beyond(self.slots.len() - 1);
        let (mut survival, mut influence) = (1.0, 0.0);
        for slot in 0..self.slots.len() {
            let outliving = self.beyond[slot][OUTLIVES];
            let at_risk = outliving + self.weights[slot][FAILS];
            survival *= if at_risk > 0.0 { outliving / at_risk } else { 1.0 };
            self.survival.push(survival);
            let fails = influence - inverse(at_risk);
            influence += inverse(outliving) - inverse(at_risk);
            self.influence[slot] = [fails, influence];
        }
    }

    /// Fills `beyond` up to `top`, above which no row fails in this step. Returns the totals.
    fn sum_beyond(&mut self, top: usize) -> ByFate {
        let (mut fails, mut outlives) = (0.0, total(&self.weights[top + 1..]));
        let slots = self.beyond[..=top].iter_mut().zip(&self.failing).zip(&self.weights);
        for ((beyond, failing), staying) in slots.rev() {
            *beyond = [fails + failing[OUTLIVES], outlives + staying[OUTLIVES]];
            fails += failing[FAILS] + failing[OUTLIVES];
            outlives += staying[FAILS] + staying[OUTLIVES];
        }
        [fails, outlives]
    }

    /// Takes in this event time's Kaplan–Meier factor, and its factor with each slot.
    fn multiply(&mut self, top: usize) {
        let [fails, outlives] = self.sum_beyond(top);
        let mut product = outlives / (fails + outlives);
        // What this step adds to the influence of a row that has outlived the slots so far.
        let mut if_failing = -inverse(fails + outlives);
        let mut if_staying = if_failing + inverse(outlives);
        for slot in 0..=top {
            let [first_only, neither] = self.beyond[slot];
            let outlives_first = neither + self.weights[slot][FAILS];
            let outlives_second = neither + first_only;
            let at_risk = outlives_first + first_only + self.failing[slot][FAILS];
            let margins = outlives_first * outlives_second;
            // A factor of 0/0 is one, whatever the weights.
            let mut terms = [0.0; 4];
            if margins > 0.0 {
                product *= at_risk * neither / margins;
                if self.with_influence {
                    let scale = 1.0 / margins;
                    let (first, second) = (scale * outlives_second, scale * outlives_first);
                    terms = [1.0 / at_risk, first, second, inverse(neither)];
                }
            }
            self.survival[slot] *= product;
            if self.with_influence {
                let [all, first, second, both] = terms;
                let before = self.influence[slot];
                let failing_here = [if_failing + all, if_staying + (all - first)];
                if_failing += all - second;
                if_staying += (all - first) + (both - second);
                self.failing_influence[slot] =
                    [before[FAILS] + failing_here[0], before[OUTLIVES] + if_failing];
                self.influence[slot] =
                    [before[FAILS] + failing_here[1], before[OUTLIVES] + if_staying];
            }
        }
        self.survival[top + 1..].iter_mut().for_each(|survival| *survival *= product);
        if self.with_influence {
            let above = self.influence[top + 1..].as_flattened_mut();
            above.iter_mut().for_each(|influence| *influence += if_staying);
        }
    }

    /// The influence of the rows just passed no longer changes.
    fn settle(&mut self, start: usize, is_event: bool) {
        let influence = if is_event { &self.failing_influence } else { &self.influence };
        for row in &self.rows[start..self.passed] {
            let own = row.square * influence[self.index_of(row.slot)][row.fate].powi(2);
            let outlived = self.lines.partition_point(|line| line.0 < row.slot);
            let (below, above) = self.settled.split_at_mut(outlived);
            for (sum, &(_, index)) in below.iter_mut().zip(&self.lines) {
                *sum += row.square * influence[index][OUTLIVES].powi(2);
            }
            above.iter_mut().for_each(|sum| *sum += own);
        }
    }

    fn prune(&mut self) {
        self.passed_at_pruning = self.passed;
        let (mut kept, mut lines) = (0, self.lines.iter_mut().peekable());
        for index in 0..self.slots.len() {
            match lines.next_if(|line| line.0 == self.slots[index]) {
                Some(line) => line.1 = kept,
                None if self.weights[index] == [0.0; 2] => continue,
                None => {}
            }
            (self.slots[kept], self.survival[kept]) = (self.slots[index], self.survival[index]);
            for column in [&mut self.weights, &mut self.squares, &mut self.influence] {
                column[kept] = column[index];
            }
            kept += 1;
        }
        self.slots.truncate(kept);
        self.survival.truncate(kept);
        for column in [&mut self.weights, &mut self.squares, &mut self.influence] {
            column.truncate(kept);
        }
    }
}

/// In the order of the sweep, with the rows that it cannot tell apart as one.
fn merged(mut rows: Vec<Row>) -> Vec<Row> {
    let key = |row: &Row| (row.first, row.slot, row.fate);
    rows.sort_by_key(key);
    rows.dedup_by(|row, earlier| {
        let same = key(row) == key(earlier);
        if same {
            earlier.weight += row.weight;
            earlier.square += row.square;
        }
        same
    });
    rows
}

/// No row has a part in an empty sum, so its inverse is never needed.
fn inverse(weight: f64) -> f64 {
    if weight > 0.0 { 1.0 / weight } else { 0.0 }
}

/// Eight running sums, so that the additions overlap.
fn total(weights: &[ByFate]) -> f64 {
    let (chunks, rest) = weights.as_flattened().as_chunks::<8>();
    let mut sums = [0.0; 8];
    for chunk in chunks {
        sums.iter_mut().zip(chunk).for_each(|(sum, weight)| *sum += weight);
    }
    sums.iter().chain(rest).sum()
}
