//! This module computes the probability of what was observed of two times whose survival functions
//! a copula joins.
//!
//! Four corners of a rectangle, added with signs, lose every digit where the intervals are narrow
//! or the dependence makes the pair unlikely. So a narrow interval is integrated over, and of two
//! wide ones the later is conditioned on, which leaves small terms that are known in logs.
//!
//! A *member* is one of the two times, and S is its survival function. Its *index* is the link of
//! S, which is the baseline plus xβ. Its *level* is the index at its first finite limit. Its *rise*
//! is the increase of the index over its interval or, for an exact time, the slope of the index.

use crate::copulas::{Copula, CopulaJet, Family, Probability, Visitor};
use crate::jet::{Jet, NEGLIGIBLE};
use crate::margin::{Kind, Link, Time};

/// A `PairJet` carries derivatives in six variables: the first time's level and rise, the second's,
/// and the copula's two parameters.
type PairJet = Jet<6>;

/// An interval whose rise is below this is integrated over, since its limits would cancel.
const NARROW: f64 = 0.005;
/// These are the nodes in [0, 1] and the weights of three-point Gauss–Legendre quadrature.
const NODES: [(f64, f64); 3] =
    [(0.112_701_665_379_258_3, 5. / 18.), (0.5, 8. / 18.), (0.887_298_334_620_741_7, 5. / 18.)];

/// Returns the log of the pair's probability, or of its density in the times that are exact.
///
/// For two intervals it is C(u₀, v₀) − C(u₁, v₀) − C(u₀, v₁) + C(u₁, v₁), where u and v are the two
/// survival functions at the lower (0) and upper (1) limits. [`Family`] gives the meaning of
/// `parameters`. The derivatives are in the first time's level and rise, the second's, and then the
/// two parameters.
pub fn ln_joint(link: Link, family: Family, parameters: [f64; 2], times: [Time; 2]) -> PairJet {
    let reversed = family.is_negative(parameters);
    let [first, second] = [0, 1].map(|position| Member {
        link,
        time: times[position],
        position,
        reversed: reversed && position == 1,
    });
    let independent = || first.ln_margin() + second.ln_margin();
    if times.iter().any(|time| time.kind == Kind::Unknown) {
        return independent();
    }
    family.visit(parameters, Pair(first, second)).unwrap_or_else(independent)
}

/// A `Member` is one of the pair's two times.
#[derive(Clone, Copy)]
struct Member {
    /// Holds the link of the member's margin.
    link: Link,
    /// Holds what was observed of the member.
    time: Time,
    /// Says whether this is the first member (0) or the second (1).
    position: usize,
    /// Says whether the copula's argument is 1 − S in place of S. Negative dependence is positive
    /// dependence with one time running backwards.
    reversed: bool,
}

/// A `Point` is a moment in a member's interval.
#[derive(Clone, Copy)]
struct Point {
    /// Holds the copula's argument at that moment.
    probability: Probability,
    /// Says whether it belongs to the first member (0) or the second (1).
    position: usize,
    /// Holds the share of the rise that lies before it.
    share: f64,
}

/// `Limits` are the ends of an interval: first that with the larger argument of the copula, and
/// then that with the smaller. `None` is an open end, where the argument is 1 or 0.
type Limits = [Option<Point>; 2];

impl Member {
    /// Returns whether the time is exact, or its interval is narrow enough to integrate over.
    fn is_narrow(self) -> bool {
        let Time { kind, rise, .. } = self.time;
        kind == Kind::Exact || (kind == Kind::Between && rise < NARROW)
    }

    /// Restates derivatives in this member's level and rise as derivatives in all six variables.
    fn widen(self, marginal: Jet<2>) -> PairJet {
        marginal.restate(std::array::from_fn(|i| (i % 2, f64::from(i / 2 == self.position))))
    }

    /// Returns the log of the member's marginal probability or density.
    fn ln_margin(self) -> PairJet {
        self.widen(self.time.ln_margin(self.link))
    }

    /// Returns the point at which the index is level + `share` × rise.
    fn point(self, share: f64) -> Point {
        let z = Jet::<1>::variable(self.time.level + share * self.time.rise, 0);
        let moves = std::array::from_fn(|i| (0, f64::from(i == self.position)));
        let survival = self.link.ln_survival(z).restate(moves);
        let failure = self.link.ln_failure(z).restate(moves);
        let (ln, ln_complement) =
            if self.reversed { (failure, survival) } else { (survival, failure) };
        Point { probability: Probability { ln, ln_complement }, position: self.position, share }
    }

    /// Returns the ends of the member's interval. The time must be censored.
    fn limits(self) -> Limits {
        let mut limits = match self.time.kind {
            Kind::After => [Some(self.point(0.0)), None],
            Kind::Before => [None, Some(self.point(0.0))],
            _ => [Some(self.point(0.0)), Some(self.point(1.0))],
        };
        if self.reversed {
            limits.reverse();
        }
        // A limit far out in its tail is as good as open, and its logs may have overflowed.
        let [larger, smaller] = limits;
        let ln = |limit: Option<Point>| limit.map_or(0.0, |point| point.probability.ln.value);
        let ln_complement =
            |limit: Option<Point>| limit.map_or(0.0, |point| point.probability.ln_complement.value);
        [
            larger.filter(|_| ln_complement(larger) - ln_complement(smaller) > NEGLIGIBLE),
            smaller.filter(|_| ln(smaller) - ln(larger) > NEGLIGIBLE),
        ]
    }

    /// Returns log ∫ exp(f) dF over a narrow interval, where F is the member's distribution. For an
    /// exact time it returns f plus the log density.
    fn ln_integral(self, f: impl Fn(&Point) -> PairJet) -> PairJet {
        let level = Jet::variable(self.time.level, 0);
        let rise = Jet::variable(self.time.rise, 1);
        let ln_term = |(share, weight): (f64, f64)| {
            let ln_mass = self.link.ln_density(level + rise * share) + (rise * weight).ln();
            self.widen(ln_mass) + f(&self.point(share))
        };
        if self.time.kind == Kind::Exact {
            return ln_term((0.0, 1.0));
        }
        ln_term(NODES[0]).ln_sum(ln_term(NODES[1])).ln_sum(ln_term(NODES[2]))
    }
}

/// Restates a function of the indices at one or two points in the pair's six variables.
///
/// An index is level + share × rise, so it moves at the rates 1 and share.
fn widen(jet: CopulaJet, one: &Point, other: Option<&Point>) -> PairJet {
    let mut moves = [(0, 1.0), (0, 0.0), (1, 1.0), (1, 0.0), (2, 1.0), (3, 1.0)];
    for point in other.into_iter().chain([one]) {
        moves[2 * point.position + 1].1 = point.share;
    }
    jet.restate(moves)
}

/// Returns the log probability that one member lies within `limits`, conditional on the point
/// `given` of the other. `cloglog` gives ln(−ln p) for the conditional distribution function p.
fn ln_within(
    given: &Point,
    limits: &Limits,
    cloglog: impl Fn(&Probability, &Probability) -> CopulaJet,
) -> PairJet {
    let cloglog_at =
        |limit: &Point| widen(cloglog(&given.probability, &limit.probability), given, Some(limit));
    Link::Hazards.ln_between(limits[0].as_ref().map(cloglog_at), limits[1].as_ref().map(cloglog_at))
}

/// A `Pair` holds both members, until a family hands it the copula that joins them.
struct Pair(Member, Member);

impl Visitor for Pair {
    type Output = PairJet;

    /// Returns the pair's log probability under this copula, in a form that does not cancel.
    fn visit(self, copula: &impl Copula) -> PairJet {
        // The copula is exchangeable, so a narrow member can always be put first.
        let Self(one, other) = if self.1.is_narrow() { Self(self.1, self.0) } else { self };
        if other.is_narrow() {
            return one.ln_integral(|u| {
                other.ln_integral(|v| {
                    widen(copula.ln_density(&u.probability, &v.probability), u, Some(v))
                })
            });
        }
        let mut inner = other.limits();
        if one.is_narrow() {
            return one.ln_integral(|u| ln_within(u, &inner, |u, v| copula.given_at(u, v)));
        }
        let mut outer = one.limits();
        let mut inner_member = other;
        let ln_arguments = |[larger, smaller]: &Limits| {
            let ln = |limit: &Point| limit.probability.ln.value;
            (larger.as_ref().map_or(0.0, ln), smaller.as_ref().map_or(f64::NEG_INFINITY, ln))
        };
        // The member with the smaller argument is conditioned on.
        if ln_arguments(&inner) < ln_arguments(&outer) {
            std::mem::swap(&mut outer, &mut inner);
            inner_member = one;
        }
        let ln_below = |u: &Point| {
            widen(u.probability.ln, u, None) + ln_within(u, &inner, |u, v| copula.given_below(u, v))
        };
        let larger = outer[0].as_ref().map_or_else(|| inner_member.ln_margin(), ln_below);
        outer[1].as_ref().map_or(larger, |limit| larger.ln_difference(ln_below(limit)))
    }
}
