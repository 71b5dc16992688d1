//! This module gives Python the likelihood of `icreg` and `copula`, and the solver for a step
//! baseline.
//!
//! The model is g(S(t | x)) = s(t) + xβ, with a link g and an increasing baseline s. A *member* is
//! one of a pair's two times. A time's *level* is s + xβ at its first finite limit. Its *rise* is
//! the increase of s over its interval or, for an exact time, the slope of s.
//!
//! A step baseline is given by its *levels*, the values of s at the data's limits. A *node* is a
//! run of equal levels, and the *curvature* is the negative Hessian in the nodes and the
//! coefficients.

use bicens_regression::{Curvature, Edge, Family, Jet, Kind, Link, Problem, Row, Time, ln_joint};
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::Floats;
use crate::errors::Failure;
use crate::runner::Runner;

/// `Numbers` is a borrowed vector of floats.
type Numbers<'py> = PyReadonlyArray1<'py, f64>;
/// `Indices` is a borrowed vector of positions among a baseline's levels.
type Indices<'py> = PyReadonlyArray1<'py, i64>;
/// `Times` hold the kinds, levels and rises of one member's times.
type Times<'py> = (PyReadonlyArray1<'py, u8>, Numbers<'py>, Numbers<'py>);
/// `Parts` hold a [`Curvature`] in flat arrays: the diagonal, each edge's two nodes and weight, the
/// cross block, and the coefficients' block.
type Parts<'py> = (Floats<'py>, Floats<'py>, Floats<'py>, Floats<'py>);

/// Python codes a kind of censoring by its position in this list.
const KINDS: [Kind; 5] = [Kind::Unknown, Kind::After, Kind::Before, Kind::Between, Kind::Exact];
/// A thread takes this many rows at a time.
const TILE: usize = 128;

/// Returns the link with this name, or an error if there is none.
fn link(name: &str) -> PyResult<Link> {
    match name {
        "ph" => Ok(Link::Hazards),
        "po" => Ok(Link::Odds),
        "probit" => Ok(Link::Probit),
        _ => Err(Failure::new_err(format!("there is no link {name}"))),
    }
}

/// Returns the copula family with this name, or an error if there is none.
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

/// Returns each row's log probability (or log density) with its first and second derivatives.
///
/// `members` holds one time or two. For two, `dependence` holds the copula's two parameters, each
/// with a value for every row; for one it is empty. The variables are a level and a rise for each
/// member and then, for a pair, the two parameters. The result is flat, lines × rows: a line for
/// the values, one for each first derivative, and one for each entry of the Hessian's lower
/// triangle, taken row by row.
#[pyfunction]
pub fn log_probabilities<'py>(
    py: Python<'py>,
    link_name: &str,
    family_name: &str,
    members: Vec<Times<'py>>,
    dependence: Vec<Numbers<'py>>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let link = link(link_name)?;
    let family = family(family_name)?;
    let members: Vec<_> = members.iter().map(Member::borrow).collect::<PyResult<_>>()?;
    let dependence: Vec<_> =
        dependence.iter().map(|values| values.as_slice()).collect::<Result<_, _>>()?;
    let count = count_rows(&members, &dependence)?;
    let lines = runner.run(py, |_| {
        if let [member] = &members[..] {
            return Ok(lines(count, |row| member.time(row).ln_margin(link)));
        }
        Ok(lines(count, |row| {
            let parameters = [dependence[0][row], dependence[1][row]];
            ln_joint(link, family, parameters, [members[0].time(row), members[1].time(row)])
        }))
    })?;
    Ok(lines.into_pyarray(py))
}

/// A `Member` borrows the columns of one time, which have a value for each row.
struct Member<'a> {
    /// Holds the position in `KINDS` of each row's kind of censoring.
    kinds: &'a [u8],
    /// Holds each row's level, which is its index at the first finite limit.
    levels: &'a [f64],
    /// Holds each row's rise of the baseline over its interval, or the slope at an exact time.
    rises: &'a [f64],
}

impl<'a> Member<'a> {
    /// Borrows the arrays, which must be contiguous.
    fn borrow((kinds, levels, rises): &'a Times) -> PyResult<Self> {
        Ok(Self { kinds: kinds.as_slice()?, levels: levels.as_slice()?, rises: rises.as_slice()? })
    }

    /// Returns the member's time in one row.
    fn time(&self, row: usize) -> Time {
        let kind = KINDS[usize::from(self.kinds[row])];
        Time { kind, level: self.levels[row], rise: self.rises[row] }
    }
}

/// Returns the number of rows, or an error if the arrays do not describe the same rows.
fn count_rows(members: &[Member], dependence: &[&[f64]]) -> PyResult<usize> {
    if !matches!((members.len(), dependence.len()), (1, 0) | (2, 2)) {
        return Err(Failure::new_err(format!(
            "expected one member and no arrays of dependence, or two of each, but got {} and {}",
            members.len(),
            dependence.len()
        )));
    }
    let count = members[0].kinds.len();
    let mut lengths = members
        .iter()
        .flat_map(|member| [member.kinds.len(), member.levels.len(), member.rises.len()])
        .chain(dependence.iter().map(|values| values.len()));
    match lengths.find(|&length| length != count) {
        Some(length) => Err(Failure::new_err(format!(
            "every array needs a value for each of the {count} rows, but one has {length}"
        ))),
        None => Ok(count),
    }
}

/// Evaluates `term` in each of `count` rows in parallel, and returns the flat array of lines × rows
/// that [`log_probabilities`] describes.
fn lines<const N: usize>(count: usize, term: impl Fn(usize) -> Jet<N> + Sync) -> Vec<f64> {
    let mut lines = vec![0.0; count * (N + 1) * (N + 2) / 2];
    let mut tiles: Vec<Vec<&mut [f64]>> = (0..count.div_ceil(TILE)).map(|_| Vec::new()).collect();
    for line in lines.chunks_mut(count.max(1)) {
        tiles.iter_mut().zip(line.chunks_mut(TILE)).for_each(|(tile, part)| tile.push(part));
    }
    tiles.into_par_iter().enumerate().for_each(|(number, mut tile)| {
        for row in 0..tile[0].len() {
            let Jet { value, gradient, hessian } = term(number * TILE + row);
            tile[0][row] = value;
            for (i, slope) in gradient.into_iter().enumerate() {
                tile[1 + i][row] = slope;
                (0..=i).for_each(|j| tile[1 + N + i * (i + 1) / 2 + j][row] = hessian[i][j]);
            }
        }
    });
    lines
}

/// Maximises the likelihood of a regression whose baseline is a step function.
///
/// `limits` holds each row's lower, upper and entry positions among the levels. `rows` holds the
/// weights, the offsets, and the flat covariates (rows × coefficients). `start` holds the levels
/// and the coefficients. Returns the levels, the coefficients, the log-likelihood, whether it
/// converged, the number of iterations and the curvature.
#[pyfunction]
pub fn fit_steps<'py>(
    py: Python<'py>,
    link_name: &str,
    limits: [Indices<'py>; 3],
    rows: [Numbers<'py>; 3],
    start: (Vec<f64>, Vec<f64>),
    max_iter: usize,
    runner: Runner,
) -> PyResult<(Floats<'py>, Floats<'py>, f64, bool, usize, Parts<'py>)> {
    let link = link(link_name)?;
    let lower = limits[0].as_slice()?;
    let upper = limits[1].as_slice()?;
    let entry = limits[2].as_slice()?;
    let weights = rows[0].as_slice()?;
    let offsets = rows[1].as_slice()?;
    let covariates = rows[2].as_slice()?;
    let solved = runner.run(py, |control| {
        let row = |index: usize| Row {
            lower: lower[index] as usize,
            upper: upper[index] as usize,
            entry: entry[index] as usize,
            weight: weights[index],
            offset: offsets[index],
        };
        let rows: Vec<Row> = (0..lower.len()).map(row).collect();
        let problem = Problem { link, rows: &rows, covariates };
        bicens_regression::maximise(&problem, start.0, start.1, max_iter, control)
    })?;
    let Curvature { diagonal, edges, cross, block } = solved.curvature;
    let edges =
        edges.iter().flat_map(|edge| [edge.from as f64, edge.to as f64, edge.weight]).collect();
    let array = |values: Vec<f64>| values.into_pyarray(py);
    let parts = (array(diagonal), array(edges), array(cross), array(block));
    let levels = array(solved.levels);
    let coefficients = array(solved.coefficients);
    Ok((levels, coefficients, solved.loglik, solved.converged, solved.n_iter, parts))
}

/// Solves H x = b for each b in `targets`, a flat array of right-hand sides × nodes. H is the block
/// of the negative Hessian that belongs to the nodes.
///
/// `diagonal` and `edges` give H as [`fit_steps`] returns it. A solve that fails gives NaN.
#[pyfunction]
pub fn solve_steps<'py>(
    py: Python<'py>,
    diagonal: Vec<f64>,
    edges: Numbers<'py>,
    targets: Numbers<'py>,
    runner: Runner,
) -> PyResult<Floats<'py>> {
    let edges = edges.as_slice()?;
    let targets = targets.as_slice()?;
    let solved = runner.run(py, |control| {
        let edge = |triple: &[f64]| Edge {
            from: triple[0] as usize,
            to: triple[1] as usize,
            weight: triple[2],
        };
        let count = diagonal.len();
        let edges = edges.chunks(3).map(edge).collect();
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
