//! This benchmark times each stage of a fit. Run it with `cargo bench -p bicens-benches`.

use std::hint::black_box;

use bicens_core::{Closed, Control, Method, Observations, Options, Sample, Times};
use criterion::{Criterion, criterion_group, criterion_main};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Simulates the left and right limits of two correlated times, each inspected twice.
fn inspected(rows: usize) -> [[Vec<f64>; 2]; 2] {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let common: Vec<f64> = (0..rows).map(|_| random.random()).collect();
    [(); 2].map(|()| {
        let bracket = |common: &f64| {
            let time = common + random.random::<f64>();
            let visits = [(); 2].map(|()| 2.0 * random.random::<f64>());
            let left = visits.into_iter().filter(|&visit| visit < time).fold(0.0, f64::max);
            let later = visits.into_iter().filter(|&visit| visit >= time);
            (left, later.fold(f64::INFINITY, f64::min))
        };
        let (left, right) = common.iter().map(bracket).unzip();
        [left, right]
    })
}

/// Borrows each axis's left and right limits as unweighted observations.
fn observations(limits: &[[Vec<f64>; 2]]) -> Observations<'_> {
    let times = limits.iter().map(|[left, right]| Times { left, right, closed: Closed::Right });
    Observations { times: times.collect(), ..Observations::default() }
}

/// Registers a benchmark for each stage, from ranking the rows to a whole fit.
fn kernels(criterion: &mut Criterion) {
    let control = Control::default();
    let newton = Options::default();
    let small = inspected(2_000);
    let large = inspected(100_000);
    let sample_of = |limits| Sample::new(&observations(limits)).unwrap().0;
    let plane = sample_of(&small);
    let line = sample_of(&large[..1]);
    let fit = |sample, options| bicens_core::fit(sample, &options, &control).unwrap();
    let fitted = fit(&plane, newton);
    let regions = &fitted.regions;
    let ones = vec![1.0; plane.rows.len()];
    let passes = Options { method: Method::SelfConsistent, max_iterations: 10, ..newton };

    let mut time = |name, kernel: &dyn Fn()| {
        criterion.bench_function(name, |bencher| bencher.iter(kernel));
    };
    time("rank and merge 100,000 pairs", &|| drop(black_box(sample_of(&large))));
    time("list intersections", &|| {
        black_box(bicens_core::maximal_intersections(&plane, u64::MAX, &control).unwrap());
    });
    time("row sums", &|| {
        black_box(bicens_core::row_sums(&plane.rows, regions, &fitted.masses, &control).unwrap());
    });
    time("gram matrix", &|| {
        black_box(bicens_core::gram(&plane.rows, regions, &ones, &control).unwrap());
    });
    time("start and one pricing sweep", &|| {
        black_box(fit(&plane, Options { max_iterations: 0, ..newton }));
    });
    time("ten self-consistent passes", &|| drop(black_box(fit(&plane, passes))));
    time("Newton fit of 2,000 pairs", &|| drop(black_box(fit(&plane, newton))));
    time("Newton fit of 100,000 times", &|| drop(black_box(fit(&line, newton))));
}

criterion_group!(benches, kernels);
criterion_main!(benches);
