//! This module chooses the solver that takes a sample to its estimated distribution.

use crate::cells::Problem;
use crate::error::require;
use crate::{
    Control, Fit, Method, Options, Result, Sample, delayed_entry, newton, self_consistent,
};

/// Returns the distribution that maximises Σ weight × log P(row) over the sample's rows.
pub fn fit(sample: &Sample, options: &Options, control: &Control) -> Result<Fit> {
    fit_from(sample, None, options, control).inspect(|_| control.finish_fit())
}

/// Fits the sample as [`fit`] does. The Newton solver begins at `start`, a fit on the same atoms.
pub(crate) fn fit_from(
    sample: &Sample,
    start: Option<&Fit>,
    options: &Options,
    control: &Control,
) -> Result<Fit> {
    control.check()?;
    if let Some(entry) = &sample.entry {
        require(options.method == Method::Newton, || {
            "delayed entry needs the Newton solver".into()
        })?;
        delayed_entry::solve(sample, entry, start, options, control)
    } else {
        let problem = Problem::new(sample);
        let solution = match options.method {
            Method::Newton => {
                let start = start.map(|fit| fit.as_start(&problem));
                newton::solve(&problem, start, options, control)?
            }
            Method::SelfConsistent => self_consistent::solve(&problem, options, control)?,
        };
        solution.into_fit(&problem, options.support, control)
    }
}
