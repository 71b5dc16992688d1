//! The chance of what was seen of two times whose survival functions a copula joins.
//!
//! Four corners of a rectangle, added with signs, lose every digit where the intervals are narrow
//! or the dependence makes the pair unlikely. So a narrow interval is integrated over, and of two
//! wide ones the later is conditioned on, which leaves small terms that are known in logs.

use crate::copulas::{Chance, Copula, Family, Local, Visitor};
use crate::jet::{Jet, NEGLIGIBLE};
use crate::margin::{Kind, Link, Time};

/// In the first time's level and rise, the second's, and the copula's two parameters.
type Whole = Jet<6>;

const NARROW: f64 = 0.005;
/// Gauss and Legendre's places in [0, 1], and their weights.
const NODES: [(f64, f64); 3] =
    [(0.112_701_665_379_258_3, 5. / 18.), (0.5, 8. / 18.), (0.887_298_334_620_741_7, 5. / 18.)];

/// The log of the pair's chance, or of its density in the times that are exact.
pub fn ln_joint(link: Link, family: Family, parameters: [f64; 2], times: [Time; 2]) -> Whole {
    let reversed = family.is_negative(parameters);
    let [first, second] = [0, 1].map(|place| Member {
        link,
        time: times[place],
        place,
        reversed: reversed && place == 1,
    });
    let independent = || first.ln_margin() + second.ln_margin();
    if times.iter().any(|time| time.kind == Kind::Unknown) {
        return independent();
    }
    family.visit(parameters, Pair(first, second)).unwrap_or_else(independent)
}

#[derive(Clone, Copy)]
struct Member {
    link: Link,
    time: Time,
    place: usize,
    /// Negative dependence is positive dependence with one time running backwards.
    reversed: bool,
}

/// A place in a member's interval.
#[derive(Clone, Copy)]
struct Point {
    chance: Chance,
    place: usize,
    /// How much of the rise lies before it.
    share: f64,
}

/// The limits at which the copula's argument is larger and smaller. None is 1 or 0.
type Limits = [Option<Point>; 2];

impl Member {
    fn is_narrow(self) -> bool {
        let Time { kind, rise, .. } = self.time;
        kind == Kind::Exact || (kind == Kind::Between && rise < NARROW)
    }

    fn widen(self, own: Jet<2>) -> Whole {
        own.restate(std::array::from_fn(|i| (i % 2, f64::from(i / 2 == self.place))))
    }

    fn ln_margin(self) -> Whole {
        self.widen(self.time.ln_margin(self.link))
    }

    fn point(self, share: f64) -> Point {
        let z = Jet::<1>::variable(self.time.level + share * self.time.rise, 0);
        let local =
            |it: Jet<1>| it.restate(std::array::from_fn(|i| (0, f64::from(i == self.place))));
        let (survival, failure) = (local(self.link.ln_survival(z)), local(self.link.ln_failure(z)));
        let (ln, ln_rest) = if self.reversed { (failure, survival) } else { (survival, failure) };
        Point { chance: Chance { ln, ln_rest }, place: self.place, share }
    }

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
        let ln = |it: Option<Point>| it.map_or(0.0, |it| it.chance.ln.value);
        let ln_rest = |it: Option<Point>| it.map_or(0.0, |it| it.chance.ln_rest.value);
        [
            larger.filter(|_| ln_rest(larger) - ln_rest(smaller) > NEGLIGIBLE),
            smaller.filter(|_| ln(smaller) - ln(larger) > NEGLIGIBLE),
        ]
    }

    /// The log of the integral of exp(f) over a narrow interval, under the margin's law.
    fn ln_integral(self, f: impl Fn(&Point) -> Whole) -> Whole {
        let (level, rise) = (Jet::variable(self.time.level, 0), Jet::variable(self.time.rise, 1));
        let at = |(share, weight): (f64, f64)| {
            let ln_mass = self.link.ln_density(level + rise * share) + (rise * weight).ln();
            self.widen(ln_mass) + f(&self.point(share))
        };
        if self.time.kind == Kind::Exact {
            return at((0.0, 1.0));
        }
        at(NODES[0]).ln_sum(at(NODES[1])).ln_sum(at(NODES[2]))
    }
}

fn widen(local: Local, one: &Point, other: Option<&Point>) -> Whole {
    let mut moves = [(0, 1.0), (0, 0.0), (1, 1.0), (1, 0.0), (2, 1.0), (3, 1.0)];
    for point in other.into_iter().chain([one]) {
        moves[2 * point.place + 1].1 = point.share;
    }
    local.restate(moves)
}

/// The log of a conditional chance between limits, from its complementary log-log at each.
fn ln_within(given: &Point, limits: &Limits, cloglog: impl Fn(&Chance, &Chance) -> Local) -> Whole {
    let at = |it: &Point| widen(cloglog(&given.chance, &it.chance), given, Some(it));
    Link::Hazards.ln_between(limits[0].as_ref().map(at), limits[1].as_ref().map(at))
}

struct Pair(Member, Member);

impl Visitor for Pair {
    type Output = Whole;

    fn visit(self, copula: &impl Copula) -> Whole {
        let Self(one, other) = if self.1.is_narrow() { Self(self.1, self.0) } else { self };
        if other.is_narrow() {
            return one.ln_integral(|u| {
                other.ln_integral(|v| widen(copula.ln_density(&u.chance, &v.chance), u, Some(v)))
            });
        }
        let mut inner = other.limits();
        if one.is_narrow() {
            return one.ln_integral(|u| ln_within(u, &inner, |u, v| copula.given_at(u, v)));
        }
        let (mut outer, mut earlier) = (one.limits(), other);
        let height = |[larger, smaller]: &Limits| {
            let ln = |it: &Point| it.chance.ln.value;
            (larger.as_ref().map_or(0.0, ln), smaller.as_ref().map_or(f64::NEG_INFINITY, ln))
        };
        if height(&inner) < height(&outer) {
            (outer, inner, earlier) = (inner, outer, one);
        }
        let below = |u: &Point| {
            widen(u.chance.ln, u, None) + ln_within(u, &inner, |u, v| copula.given_below(u, v))
        };
        let larger = outer[0].as_ref().map_or_else(|| earlier.ln_margin(), below);
        outer[1].as_ref().map_or(larger, |it| larger.ln_difference(below(it)))
    }
}
