//! From a sample to its estimated distribution.

use crate::cells::Problem;
use crate::error::require;
use crate::incidence::Incidence;
use crate::table::Points;
use crate::{Control, Rectangles, Result, Sample, delayed_entry, newton, self_consistent};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Newton,
    SelfConsistent,
}

/// The regions on which mass is placed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    /// The maximal intersections of the rows.
    Maximal,
    /// The products of each axis's maximal intersections that lie in some row.
    Grid,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub method: Method,
    pub support: Support,
    /// The gap at which to stop.
    pub tolerance: f64,
    pub max_iterations: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::Newton,
            support: Support::Maximal,
            tolerance: 1e-9,
            max_iterations: 1000,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Fit {
    /// The spans of atoms that have mass, in lexicographic order.
    pub regions: Rectangles,
    pub masses: Vec<f64>,
    pub log_likelihood: f64,
    /// The fit has converged if and only if this is at most the tolerance.
    pub gap: f64,
    pub iterations: u64,
}

/// What a solver finds: masses, some of them zero, on points in curve order.
pub(crate) struct Solution {
    pub points: Points,
    pub masses: Vec<f64>,
    pub log_likelihood: f64,
    pub gap: f64,
    pub iterations: u64,
}

pub fn fit(sample: &Sample, options: &Options, control: &Control) -> Result<Fit> {
    fit_from(sample, None, options, control)
}

/// `start` is a fit on the same atoms. The Newton solver begins there.
pub(crate) fn fit_from(
    sample: &Sample,
    start: Option<&Fit>,
    options: &Options,
    control: &Control,
) -> Result<Fit> {
    control.check()?;
    let fit = if let Some(entry) = &sample.entry {
        require(options.method == Method::Newton, || {
            "delayed entry needs the Newton solver".into()
        })?;
        delayed_entry::solve(sample, entry, options, control)?
    } else {
        let problem = Problem::new(sample);
        let solution = match options.method {
            Method::Newton => {
                let start = start.map(|fit| fit.as_start(&problem));
                newton::solve(&problem, start, options, control)?
            }
            Method::SelfConsistent => self_consistent::solve(&problem, options, control)?,
        };
        solution.into_fit(&problem, options.support, control)?
    };
    control.finish_fit();
    Ok(fit)
}

impl Fit {
    /// The self-consistent iteration leaves traces of mass everywhere, which a start can do without.
    pub(crate) fn as_start(&self, problem: &Problem) -> (Points, Vec<f64>) {
        let kept = || (0..self.masses.len()).filter(|&region| self.masses[region] > 1e-9);
        let points = problem.points_in(&self.regions.select(kept()));
        (points, kept().map(|region| self.masses[region]).collect())
    }
}

impl Solution {
    pub fn into_fit(self, problem: &Problem, support: Support, control: &Control) -> Result<Fit> {
        let axes = self.points.axes();
        let regions = if support == Support::Grid || axes == 1 {
            self.points.map(|axis, cell| problem.cells[axis].spans[cell as usize])
        } else {
            // A point with mass has the highest gradient, so the rows around it meet in a maximal
            // intersection.
            let incidence = Incidence::new(&problem.rows, &self.points, control)?;
            let side = |axis: usize| incidence.intersect(|row| problem.atoms[row][axis]);
            Rectangles::from_columns((0..axes).map(side).collect())
        };
        let (mut kept, mut masses) = (Vec::new(), Vec::new());
        for equal in regions.sorted_groups().iter() {
            let mass: f64 = equal.iter().map(|&point| self.masses[point as usize]).sum();
            if mass > 0.0 {
                kept.push(equal[0] as usize);
                masses.push(mass);
            }
        }
        Ok(Fit {
            regions: regions.select(kept),
            masses,
            log_likelihood: self.log_likelihood,
            gap: self.gap,
            iterations: self.iterations,
        })
    }
}
