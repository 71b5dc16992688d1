//! These tests hold the crate to brute force over every combination of atoms.

use std::collections::BTreeSet;

use bicens_core::{
    Closed, Control, Error, Observations, Options, Rectangles, Sample, Span, Times, fit, gram,
    maximal_intersections, refit, row_sums,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Generates rows of whole-number limits below `values`, some of them open, with counts.
fn samples(axes: usize, values: i32, rows: usize) -> impl Strategy<Value = Sample> {
    let limit = move |end: i32| match end {
        ..0 => f64::NEG_INFINITY,
        end if end >= values => f64::INFINITY,
        end => f64::from(end),
    };
    let interval =
        (-1..values, 0..=values).prop_map(move |(a, b)| (limit(a.min(b)), limit(a.max(b))));
    let row = (prop::collection::vec(interval, axes), 0.01..10.0);
    let closed = prop::sample::select(vec![Closed::Right, Closed::Left, Closed::Both]);
    (prop::collection::vec(row, 1..rows), closed).prop_map(move |(rows, closed)| {
        let columns: Vec<(Vec<f64>, Vec<f64>)> =
            (0..axes).map(|axis| rows.iter().map(|row| row.0[axis]).unzip()).collect();
        let counts: Vec<f64> = rows.iter().map(|row| row.1).collect();
        let times = columns.iter().map(|(left, right)| Times { left, right, closed }).collect();
        Sample::new(&Observations { times, counts: Some(&counts), ..Default::default() }).unwrap().0
    })
}

/// Generates pairs of whole years, which do not overlap. A few rescalings already solve these.
fn brackets() -> impl Strategy<Value = Sample> {
    prop::collection::vec((0..6u8, 0..6u8), 1..40).prop_map(|years| {
        let (first, second): (Vec<f64>, Vec<f64>) =
            years.iter().map(|&(a, b)| (f64::from(a), f64::from(b))).unzip();
        let ends = [&first, &second].map(|left| Vec::from_iter(left.iter().map(|year| year + 1.0)));
        let times = [&first, &second].into_iter().zip(&ends);
        let times = times.map(|(left, right)| Times { left, right, closed: Closed::Right });
        Sample::new(&Observations { times: times.collect(), ..Default::default() }).unwrap().0
    })
}

/// Generates samples of one to three axes, from sparse to crowded.
fn any_sample() -> impl Strategy<Value = Sample> {
    prop_oneof![
        samples(1, 30, 60),
        samples(2, 5, 15),
        brackets(),
        samples(2, 5, 200),
        samples(2, 70, 90),
        samples(3, 4, 15)
    ]
}

/// Returns whether the row covers the whole region.
fn holds(row: &[Span], region: &[Span]) -> bool {
    row.iter().zip(region).all(|(span, &side)| span.covers(side))
}

/// Returns single atoms, among them one in every maximal intersection: each begins where a row
/// does.
fn corners(rows: &Rectangles) -> Vec<Vec<Span>> {
    (0..rows.axes()).fold(vec![Vec::new()], |corners, axis| {
        let starts: BTreeSet<u32> = rows.column(axis).map(|span| span.start).collect();
        let extend = |corner: &Vec<Span>| -> Vec<Vec<Span>> {
            starts
                .iter()
                .map(|&atom| [&corner[..], &[Span::new(atom, atom + 1)]].concat())
                .collect()
        };
        corners.iter().flat_map(extend).collect()
    })
}

/// Returns the maximal intersections, by intersecting the rows around every corner.
fn brute_force_intersections(rows: &Rectangles) -> BTreeSet<Vec<Span>> {
    let common = |corner: &Vec<Span>| {
        let narrow = |region: Vec<Span>, row: &[Span]| {
            region.iter().zip(row).map(|(a, &b)| a.intersect(b)).collect()
        };
        rows.iter().filter(|row| holds(row, corner)).fold(vec![Span::ALL; rows.axes()], narrow)
    };
    let is_maximal = |region: &Vec<Span>| {
        let misses =
            |row: &[Span]| row.iter().zip(region).any(|(span, &side)| !span.overlaps(side));
        rows.iter().all(|row| holds(row, region) || misses(row))
    };
    corners(rows).iter().map(common).filter(is_maximal).collect()
}

/// Returns the mass inside each row, by trying every region.
fn probabilities(rows: &Rectangles, regions: &Rectangles, masses: &[f64]) -> Vec<f64> {
    let inside = |row| {
        regions
            .iter()
            .zip(masses)
            .filter(|(region, _)| holds(row, region))
            .map(|(_, mass)| mass)
            .sum()
    };
    rows.iter().map(inside).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..ProptestConfig::with_cases(400) })]

    #[test]
    fn intersections_equal_brute_force(sample in any_sample()) {
        let parts = maximal_intersections(&sample, u64::MAX, &Control::default()).unwrap();
        let mut listed: Vec<Vec<Span>> = parts.iter().flat_map(|part| part.iter().map(<[Span]>::to_vec)).collect();
        listed.sort();
        prop_assert_eq!(listed, Vec::from_iter(brute_force_intersections(&sample.rows)));
    }

    #[test]
    fn the_fit_has_no_gradient_above_one(sample in any_sample()) {
        let fit = fit(&sample, &Options::default(), &Control::default()).unwrap();
        let inside = probabilities(&sample.rows, &fit.regions, &fit.masses);
        let total: f64 = sample.counts.iter().sum();
        for corner in corners(&sample.rows) {
            let rows = (0..inside.len()).filter(|&row| holds(&sample.rows[row], &corner));
            let gradient: f64 = rows.map(|row| sample.counts[row] / total / inside[row]).sum();
            prop_assert!(gradient <= 1.0 + fit.gap + 1e-12 && fit.gap <= 1e-9);
        }
    }

    #[test]
    fn a_refit_equals_a_cold_fit(sample in any_sample(), seed: u64) {
        let options = Options::default();
        let control = Control::default();
        let drawn = |row: usize| f64::from(row == 0) + (seed >> (2 * row % 63) & 3).saturating_sub(1) as f64;
        let counts: Vec<f64> = (0..sample.counts.len()).map(drawn).collect();
        let kept = || (0..counts.len()).filter(|&row| counts[row] > 0.0);
        let replicate = Sample {
            rows: sample.rows.select(kept()),
            entry: None,
            counts: kept().map(|row| counts[row]).collect(),
            weights: kept().map(|_| 1.0).collect(),
        };
        let start = fit(&sample, &options, &control).unwrap();
        let warm = refit(&sample, &start, &counts, &options, &control).unwrap();
        let cold = fit(&replicate, &options, &control).unwrap();
        let maximal = brute_force_intersections(&replicate.rows);
        for region in warm.regions.iter().chain(cold.regions.iter()) {
            prop_assert!(maximal.contains(region));
        }
        let [warm, cold] = [warm, cold].map(|fit| probabilities(&replicate.rows, &fit.regions, &fit.masses));
        prop_assert!(warm.iter().zip(cold).all(|(warm, cold)| (warm - cold).abs() < 1e-6));
    }

    #[test]
    fn sums_over_runs_equal_sums_over_regions(sample in any_sample()) {
        let control = Control::default();
        let all = Vec::from_iter(brute_force_intersections(&sample.rows));
        let regions = Rectangles::from_items(sample.rows.axes(), all.concat());
        // The values have very different sizes, which plain prefix sums would lose.
        let values: Vec<f64> = (0..all.len()).map(|region| 0.01f64.powi(region as i32 % 7)).collect();
        let sums = row_sums(&sample.rows, &regions, &values, &control).unwrap();
        for (sum, direct) in sums.iter().zip(probabilities(&sample.rows, &regions, &values)) {
            prop_assert!((sum / direct - 1.0).abs() < 1e-13);
        }
        let matrix = gram(&sample.rows, &regions, &sample.counts, &control).unwrap();
        for (place, entry) in matrix.iter().enumerate() {
            let one = &all[place / all.len()];
            let other = &all[place % all.len()];
            let both = sample.rows.iter().zip(&sample.counts).filter(|(row, _)| holds(row, one) && holds(row, other));
            prop_assert!((entry - both.map(|(_, count)| count).sum::<f64>()).abs() < 1e-10);
        }
    }
}

/// Returns unweighted observations of the intervals (left, right].
fn one_axis<'a>(left: &'a [f64], right: &'a [f64]) -> Observations<'a> {
    Observations { times: vec![Times { left, right, closed: Closed::Right }], ..Default::default() }
}

#[test]
fn bad_rows_are_errors() {
    let problem = |observations| Sample::new(&observations).unwrap_err().to_string();
    assert_eq!(problem(one_axis(&[0.0, 5.0], &[1.0, 3.0])), "row 1 holds no time");
    assert_eq!(problem(one_axis(&[f64::NAN], &[1.0])), "row 0 holds no time");
    assert_eq!(problem(one_axis(&[], &[])), "there are no rows");
    let weighted = |counts| Observations { counts: Some(counts), ..one_axis(&[0.0], &[1.0]) };
    assert_eq!(problem(weighted(&[-1.0])), "row 0 has a negative or non-finite weight");
    assert_eq!(problem(weighted(&[0.0])), "no row has a positive weight");
}

#[test]
fn an_interrupted_fit_stops() {
    let (sample, _) = Sample::new(&one_axis(&[0.0, 1.0], &[2.0, 3.0])).unwrap();
    let control = Control::default();
    control.interrupt();
    assert_eq!(fit(&sample, &Options::default(), &control), Err(Error::Interrupted));
}
