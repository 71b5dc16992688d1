//! The likelihood of `icreg` and `copula`, and the solver for a step baseline.

use bicens_regression::{Curvature, Edge, Family, Jet, Kind, Link, Problem, Row, Time, ln_joint};
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::Floats;
use crate::errors::Failure;
use crate::runner::Runner;

type Numbers<'py> = PyReadonlyArray1<'py, f64>;
type Places<'py> = PyReadonlyArray1<'py, i64>;
/// The kinds, levels and rises of one member's times.
type Times<'py> = (PyReadonlyArray1<'py, u8>, Numbers<'py>, Numbers<'py>);
/// The diagonal; each edge's two nodes and weight; the cross block; the coefficients' block.
type Parts<'py> = (Floats<'py>, Floats<'py>, Floats<'py>, Floats<'py>);

const KINDS: [Kind; 5] = [Kind::Unknown, Kind::After, Kind::Before, Kind::Between, Kind::Exact];
const TILE: usize = 128;

fn link(name: &str) -> PyResult<Link> {
    match name {
        "ph" => Ok(Link::Hazards),
        "po" => Ok(Link::Odds),
        "probit" => Ok(Link::Probit),
        _ => Err(Failure::new_err(format!("there is no link {name}"))),
    }
}

fn family(name: &str) -> PyResult<Family> {
    match name {
        "independent" => Ok(Family::Independent),
        "bb1" => Ok(Family::Bb1),
        "frank" => Ok(Family::Frank),
        "gaussian" => Ok(Family::Gaussian),
        "joe" => Ok(Family::Joe),
        _ => Err(Failure::new_err(format!("there is no family {name}"))),
    }
}

/// A line for the log-likelihoods, one for each first derivative, and the Hessian's lower triangle.
#[pyfunction]
pub fn log_chances<'py>(
    py: Python<'py>,
    link_name: &str,
    copula: (String, [f64; 2]),
    members: Vec<Times<'py>>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let (link, family) = (link(link_name)?, family(&copula.0)?);
    let slices =
        members.iter().map(|it| Ok((it.0.as_slice()?, it.1.as_slice()?, it.2.as_slice()?)));
    let members: Vec<_> = slices.collect::<PyResult<_>>()?;
    let lines = runner.run(py, |_| {
        let time = |member: usize, row: usize| {
            let (kinds, levels, rises) = members[member];
            Time { kind: KINDS[usize::from(kinds[row])], level: levels[row], rise: rises[row] }
        };
        let count = members[0].0.len();
        Ok(match members.len() {
            1 => lines(count, |row| time(0, row).ln_margin(link)),
            _ => lines(count, |row| ln_joint(link, family, copula.1, [time(0, row), time(1, row)])),
        })
    })?;
    Ok(lines.into_pyarray(py))
}

fn lines<const N: usize>(count: usize, term: impl Fn(usize) -> Jet<N> + Sync) -> Vec<f64> {
    let mut lines = vec![0.0; count * (N + 1) * (N + 2) / 2];
    let mut tiles: Vec<Vec<&mut [f64]>> = (0..count.div_ceil(TILE)).map(|_| Vec::new()).collect();
    for line in lines.chunks_mut(count.max(1)) {
        tiles.iter_mut().zip(line.chunks_mut(TILE)).for_each(|(tile, part)| tile.push(part));
    }
    tiles.into_par_iter().enumerate().for_each(|(at, mut tile)| {
        for row in 0..tile[0].len() {
            let Jet { value, gradient, hessian } = term(at * TILE + row);
            tile[0][row] = value;
            for (i, slope) in gradient.into_iter().enumerate() {
                tile[1 + i][row] = slope;
                (0..=i).for_each(|j| tile[1 + N + i * (i + 1) / 2 + j][row] = hessian[i][j]);
            }
        }
    });
    lines
}

/// The levels, the coefficients, the log-likelihood, convergence, iterations and the curvature.
#[pyfunction]
pub fn fit_steps<'py>(
    py: Python<'py>,
    link_name: &str,
    limits: [Places<'py>; 3],
    rows: [Numbers<'py>; 3],
    start: (Vec<f64>, Vec<f64>),
    max_iter: usize,
    runner: Runner,
) -> PyResult<(Floats<'py>, Floats<'py>, f64, bool, usize, Parts<'py>)> {
    let link = link(link_name)?;
    let [lower, upper, entry] =
        [limits[0].as_slice()?, limits[1].as_slice()?, limits[2].as_slice()?];
    let [weights, offsets, covariates] =
        [rows[0].as_slice()?, rows[1].as_slice()?, rows[2].as_slice()?];
    let solved = runner.run(py, |control| {
        let row = |at: usize| Row {
            lower: lower[at] as usize,
            upper: upper[at] as usize,
            entry: entry[at] as usize,
            weight: weights[at],
            offset: offsets[at],
        };
        let rows: Vec<Row> = (0..lower.len()).map(row).collect();
        let problem = Problem { link, rows: &rows, covariates };
        bicens_regression::maximise(&problem, start.0, start.1, max_iter, control)
    })?;
    let Curvature { diagonal, edges, cross, block } = solved.curvature;
    let edges = edges.iter().flat_map(|it| [it.from as f64, it.to as f64, it.weight]).collect();
    let array = |values: Vec<f64>| values.into_pyarray(py);
    let parts = (array(diagonal), array(edges), array(cross), array(block));
    let (levels, coefficients) = (array(solved.levels), array(solved.coefficients));
    Ok((levels, coefficients, solved.loglik, solved.converged, solved.n_iter, parts))
}

/// Solves the nodes' curvature for each line of `targets`. A line that fails is NaN.
#[pyfunction]
pub fn solve_steps<'py>(
    py: Python<'py>,
    diagonal: Vec<f64>,
    edges: Numbers<'py>,
    targets: Numbers<'py>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let (edges, targets) = (edges.as_slice()?, targets.as_slice()?);
    let solved = runner.run(py, |control| {
        let edge = |it: &[f64]| Edge { from: it[0] as usize, to: it[1] as usize, weight: it[2] };
        let (count, edges) = (diagonal.len(), edges.chunks(3).map(edge).collect());
        let curvature = Curvature { diagonal, edges, cross: Vec::new(), block: Vec::new() };
        let mut solved = targets.to_vec();
        solved.par_chunks_mut(count.max(1)).try_for_each(|line| {
            match curvature.solve(line, 1e-11) {
                Some(solution) => line.copy_from_slice(&solution),
                None => line.fill(f64::NAN),
            }
            control.check()
        })?;
        Ok(solved)
    })?;
    Ok(solved.into_pyarray(py))
}
