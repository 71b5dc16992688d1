//! This module orders points so that neighbours in the plane are mostly neighbours in the list.
//!
//! A *point* has an integer coordinate, called its cell, on each axis. In this order, the points
//! inside a rectangle form few runs of consecutive numbers, which makes sums over them cheap.

use crate::table::Points;

/// Returns the points' numbers along a Hilbert curve that splits at medians. On one axis, that is
/// their increasing order.
pub(crate) fn curve_order(points: &Points) -> Vec<usize> {
    let mut order: Vec<usize> = (0..points.len()).collect();
    if points.axes() == 1 {
        order.sort_by_key(|&point| points[point][0]);
    } else {
        let heading = |axis| Heading { axis, forward: true };
        follow_curve(points, &mut order, heading(0), heading(1));
    }
    order
}

/// A `Heading` is a direction along one axis.
#[derive(Clone, Copy)]
struct Heading {
    /// Says which axis it follows.
    axis: usize,
    /// Says whether it goes towards higher cells.
    forward: bool,
}

impl Heading {
    /// Returns the opposite direction on the same axis.
    fn reversed(self) -> Self {
        Self { forward: !self.forward, ..self }
    }
}

/// Sorts `order` along the curve, by recursion. It visits the four quarters in a U: `across` is
/// crossed once, and `along` out and back.
fn follow_curve(points: &Points, order: &mut [usize], across: Heading, along: Heading) {
    if order.len() < 2 {
        return;
    }
    let (near, far) = halve(points, order, across);
    let (first, second) = halve(points, near, along);
    let (third, fourth) = halve(points, far, along.reversed());
    // Beyond two axes, each level moves on to the next ones.
    let turn = |heading: Heading| Heading { axis: (heading.axis + 2) % points.axes(), ..heading };
    let across = turn(across);
    let along = turn(along);
    follow_curve(points, first, along, across);
    follow_curve(points, second, across, along);
    follow_curve(points, third, across, along);
    follow_curve(points, fourth, along.reversed(), across.reversed());
}

/// Splits the points in `order` at their median along the heading, and returns the nearer half and
/// the farther.
fn halve<'a>(
    points: &Points,
    order: &'a mut [usize],
    heading: Heading,
) -> (&'a mut [usize], &'a mut [usize]) {
    let middle = order.len() / 2;
    if middle > 0 {
        let flip = if heading.forward { 0 } else { u32::MAX };
        order.select_nth_unstable_by_key(middle, |&point| points[point][heading.axis] ^ flip);
    }
    order.split_at_mut(middle)
}
