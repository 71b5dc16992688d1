//! This module computes the variance of Dabrowska's estimate S from each row's *influence*: the
//! derivative of log S in the row's weight.
//!
//! S is a product with a *factor* for each pair of event times, one on each axis. A factor is R × D
//! / (D₁ × D₂), where R is the weight at risk at both times, D is the weight that outlives both,
//! and D₁ and D₂ outlive one. It adds to a row's influence 1 / R and 1 / D, and subtracts 1 / D₁
//! and 1 / D₂, but only for those sums that include the row.
//!
//! The *sweep* passes along the first axis, and a row *leaves* when the sweep passes its first
//! time. A *slot* is an event time of the second axis with the gap up to the next, and a *line* is
//! a slot at which results are wanted. Rows still at risk have equal influences if they share a
//! slot and either all fail in it or are all censored in it. For the estimate on a line, a row in a
//! later slot has the influence of a row that is censored on that line.

use std::ops::Range;

use super::sweep::{Fates, Layout, Row, retain};

/// `Moments` are weighted sums of products of the influences on the joint survival (J), the first
/// time's (A) and the second's (B). Their order is JJ, AA, BB, JA, JB and AB.
#[derive(Clone, Copy, Default)]
struct Moments([f64; 6]);

/// `Terms` say what each slot that is kept adds to a row's influence.
#[derive(Clone)]
struct Terms {
    /// Holds the terms of a row that outlives the slot's event time.
    outliving: Vec<f64>,
    /// Holds the terms of a row that has its event then.
    failing: Vec<f64>,
}

/// An `Influence` follows the rows' influences along the sweep.
pub(super) struct Influence {
    /// Holds the terms of the rows that are still at risk.
    staying: Terms,
    /// Holds the terms of the rows that fail on the first axis in this step, up to the highest of
    /// them.
    leaving: Terms,
    /// Holds for every slot the influence on the second Kaplan–Meier curve of a row that is
    /// censored there, and of one that fails there.
    second: Vec<[f64; 2]>,
    /// Holds the squared weights still at risk, laid out as `second` is.
    squares: Vec<[f64; 2]>,
    /// Holds for each row what `squares` becomes when it leaves. A difference could cancel.
    remaining: Vec<f64>,
    /// Holds for each line the moments of the rows that have left, whose influences are final.
    settled: Vec<Moments>,
}

impl Moments {
    /// Adds the products of one row's three influences, times its squared weight.
    fn add(&mut self, square: f64, [joint, first, second]: [f64; 3]) {
        let products = [
            joint * joint,
            first * first,
            second * second,
            joint * first,
            joint * second,
            first * second,
        ];
        self.merge(Self(products.map(|product| square * product)));
    }

    /// Adds the sums of other rows.
    fn merge(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, product)| *sum += product);
    }

    /// Returns the variance of a log J + b log A + c log B.
    fn variance(self, [a, b, c]: [f64; 3]) -> f64 {
        let coefficients = [a * a, b * b, c * c, 2.0 * a * b, 2.0 * a * c, 2.0 * b * c];
        self.0.iter().zip(coefficients).map(|(sum, by)| sum * by).sum::<f64>().max(0.0)
    }
}

impl Influence {
    /// Starts from the second Kaplan–Meier curve. `failing` and `outliving` hold each slot's
    /// weights, and `lines` is the number of lines.
    pub fn new(rows: &[Row], failing: &[f64], outliving: &[f64], lines: usize) -> Self {
        let margin = || {
            failing.iter().zip(outliving).map(|(&fails, &outlives)| margin_terms(fails, outlives))
        };
        let (outliving, failing) = margin().map(|[outlives, fails]| (outlives, fails)).unzip();
        let staying = Terms { outliving, failing };
        let second = margin().scan(0.0, |below, terms| {
            let influences = terms.map(|term| *below + term);
            *below = influences[0];
            Some(influences)
        });
        let mut squares = vec![[0.0; 2]; staying.failing.len()];
        let mut remaining = vec![0.0; rows.len()];
        for (row, remaining) in rows.iter().zip(&mut remaining).rev() {
            let square = &mut squares[row.slot as usize][usize::from(row.fails)];
            *remaining = *square;
            *square += row.square;
        }
        let leaving = staying.clone();
        let settled = vec![Moments::default(); lines];
        Self { staying, leaving, second: second.collect(), squares, remaining, settled }
    }

    /// Adds the terms of these slots' factors at the present event time of the first axis.
    ///
    /// `fates` are those of the first slots. The others' factors are 0 or 1, whatever the weights.
    pub fn add_factors(
        &mut self,
        slots: Range<usize>,
        fates: impl ExactSizeIterator<Item = Fates>,
    ) {
        let Self { staying, leaving, .. } = self;
        let rest = slots.start + fates.len()..slots.end;
        leaving.outliving[rest.clone()].copy_from_slice(&staying.outliving[rest.clone()]);
        leaving.failing[rest.clone()].copy_from_slice(&staying.failing[rest]);
        let [staying, leaving] = [staying, leaving].map(|terms| {
            terms.outliving[slots.clone()].iter_mut().zip(&mut terms.failing[slots.clone()])
        });
        for ((fates, staying), leaving) in fates.zip(staying).zip(leaving) {
            let Fates { neither, first_only, second_only, both } = fates;
            let outlives_first = neither + second_only;
            let outlives_second = neither + first_only;
            let at_risk = outlives_first + (first_only + both);
            // One division gives all four inverses.
            let above = at_risk * neither;
            let below = outlives_first * outlives_second;
            let scale = 1.0 / (above * below);
            let over_above = scale * below;
            let over_below = scale * above;
            let all = over_above * neither;
            let second = over_below * outlives_first;
            let stays = all - over_below * outlives_second;
            *leaving.0 = *staying.0 + (all - second);
            *leaving.1 = *staying.1 + all;
            *staying.0 += stays + (over_above * at_risk - second);
            *staying.1 += stays;
        }
    }

    /// Adds the terms of a factor of the first Kaplan–Meier curve, which slot 0 carries.
    pub fn add_first_margin(&mut self, fails: f64, outlives: f64) {
        let [staying, leaving] = margin_terms(fails, outlives);
        self.staying.outliving[0] += staying;
        self.leaving.outliving[0] += leaving;
    }

    /// Adds the rows just `passed` to each line's moments, since their influence is now final.
    /// `is_event` says whether they failed on the first axis.
    pub fn settle(&mut self, rows: &[Row], passed: Range<usize>, layout: &Layout, is_event: bool) {
        let terms = if is_event { &self.leaving } else { &self.staying };
        let first = terms.outliving[0];
        let rows = &rows[passed.clone()];
        let remaining = &self.remaining[passed];
        let mut below = Moments::default();
        let mut beyond = rows.iter().map(|row| row.square).sum::<f64>();
        let mut joint = 0.0;
        let mut summed = 0;
        let mut sum_before = |end: usize| {
            joint += total(&terms.outliving[summed..end]);
            summed = end;
            joint
        };
        for (row, &remaining) in rows.iter().zip(remaining) {
            self.squares[row.slot as usize][usize::from(row.fails)] = remaining;
        }
        let mut rows = rows.iter().peekable();
        for (settled, &line) in self.settled.iter_mut().zip(&layout.lines) {
            let slot = layout.slots[line];
            while let Some(row) = rows.next_if(|row| row.slot <= slot) {
                let index = layout.index_of(row.slot);
                let last_term =
                    if row.fails { terms.failing[index] } else { terms.outliving[index] };
                let second = self.second[row.slot as usize][usize::from(row.fails)];
                below.add(row.square, [sum_before(index) + last_term, first, second]);
                beyond -= row.square;
            }
            settled.merge(below);
            if rows.peek().is_some() {
                settled.add(beyond, [sum_before(line + 1), first, self.second[slot as usize][0]]);
            }
        }
    }

    /// Returns for each line the variances of the survival and distribution functions.
    ///
    /// `survivals` holds each line's J, A and B. The distribution function is 1 − A − B + J.
    pub fn variances(&self, layout: &Layout, survivals: &[[f64; 3]]) -> Vec<[f64; 2]> {
        let Terms { outliving, failing } = &self.staying;
        let mut beyond = vec![0.0; outliving.len()];
        for index in (1..beyond.len()).rev() {
            let [censored, fails] = self.squares[layout.slots[index] as usize];
            beyond[index - 1] = beyond[index] + censored + fails;
        }
        let mut below = Moments::default();
        let mut joint = 0.0;
        let mut start = 0;
        let on_line =
            |((&line, &settled), &[both, first, second]): ((&usize, &Moments), &[f64; 3])| {
                for index in start..=line {
                    let slot = layout.slots[index] as usize;
                    let squares = self.squares[slot];
                    let second = self.second[slot];
                    below.add(squares[1], [joint + failing[index], outliving[0], second[1]]);
                    joint += outliving[index];
                    below.add(squares[0], [joint, outliving[0], second[0]]);
                }
                start = line + 1;
                let mut moments = settled;
                moments.merge(below);
                moments.add(
                    beyond[line],
                    [joint, outliving[0], self.second[layout.slots[line] as usize][0]],
                );
                [moments.variance([both, 0.0, 0.0]), moments.variance([both, -first, -second])]
            };
        layout.lines.iter().zip(&self.settled).zip(survivals).map(on_line).collect()
    }

    /// Drops the slots for which `kept` is false, after adding each one's `outliving` term to the
    /// terms of the next slot.
    pub fn fold(&mut self, kept: &[bool]) {
        let Terms { outliving, failing } = &mut self.staying;
        for index in (1..kept.len()).filter(|&index| !kept[index - 1]) {
            failing[index] += outliving[index - 1];
            outliving[index] += outliving[index - 1];
        }
        retain(outliving, kept);
        retain(failing, kept);
    }
}

/// Returns the derivatives of the log of a Kaplan–Meier factor, outlives / (fails + outlives), in
/// the weight of a row that outlives its event time, and in that of a row that fails then.
fn margin_terms(fails: f64, outlives: f64) -> [f64; 2] {
    // No row has a part in an empty sum, so its inverse is never needed.
    let inverse = |weight: f64| if weight > 0.0 { 1.0 / weight } else { 0.0 };
    [inverse(outlives) - inverse(fails + outlives), -inverse(fails + outlives)]
}

/// Returns the sum of the values. It keeps eight running sums, so that the additions overlap.
fn total(values: &[f64]) -> f64 {
    let (chunks, rest) = values.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for chunk in chunks {
        sums.iter_mut().zip(chunk).for_each(|(sum, value)| *sum += value);
    }
    sums.iter().chain(rest).sum()
}
