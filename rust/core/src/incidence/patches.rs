//! This module computes the Hessian within small sets of points, in memory that grows only with
//! their number.
//!
//! Such a set is a *patch*. Entry (j, k) of the negative Hessian is the sum of `curvatures` over
//! the rows whose rectangles contain both points. A *run* is a range of consecutive points inside a
//! row. A *stiff* row has so large a curvature that it is added point by point, to limit rounding.

use rayon::prelude::*;

use super::gram::STIFF;
use super::{Incidence, members};
use crate::table::Lists;
use crate::{Control, Result, Span};

/// The columns are cut into this many parts, whatever the number of threads.
const PARTS: usize = 4;

impl Incidence {
    /// Returns for each patch the lower triangle of its points' [`Self::gram`], column by column.
    ///
    /// A patch is a list of increasing points. The pieces of a union count as rows of their own.
    pub fn patch_grams(
        &self,
        patches: &[Vec<usize>],
        curvatures: &[f64],
        control: &Control,
    ) -> Result<Vec<Vec<f64>>> {
        let size = self.points.len();
        let runs = self.runs();
        let uses = patches.iter().enumerate().flat_map(|(patch, points)| {
            points.iter().enumerate().map(move |(place, &j)| (j, (patch, place)))
        });
        let uses = Lists::bucket(size, uses);
        let stiff = runs.rows().filter(|&(row, _)| curvatures[row] >= STIFF);
        let stiff =
            stiff.flat_map(|(row, runs)| members(runs).map(move |j| (j, (runs, curvatures[row]))));
        let stiff = Lists::bucket(size, stiff.collect::<Vec<_>>().into_iter());

        // A column's work falls with the number of points after it.
        let cut = |part| size - (size as f64 * (1.0 - part as f64 / PARTS as f64).sqrt()) as usize;
        let part = |part: usize| {
            let mild = runs.rows().map(|(row, runs)| (runs, curvatures[row]));
            let mut walk = Walk::new(mild.filter(|row| row.1 < STIFF), cut(part), size);
            let mut column = vec![0.0; size];
            let mut entries = Vec::new();
            for j in cut(part)..cut(part + 1) {
                control.check()?;
                let wanted = uses[j].iter().map(|&(patch, place)| &patches[patch][place..]);
                let last = wanted.clone().map(|points| points[points.len() - 1]).max();
                walk.advance(j, &mut column[j..=last.unwrap_or(j)]);
                for &(runs, curvature) in &stiff[j] {
                    members(runs).for_each(|k| column[k] += curvature);
                }
                wanted.for_each(|points| entries.extend(points.iter().map(|&k| column[k])));
            }
            Ok(entries)
        };
        let parts: Vec<Vec<f64>> =
            (0..PARTS).into_par_iter().with_max_len(1).map(part).collect::<Result<_>>()?;

        let triangle =
            |points: &Vec<usize>| Vec::with_capacity(points.len() * (points.len() + 1) / 2);
        let mut grams: Vec<Vec<f64>> = patches.iter().map(triangle).collect();
        for (part, entries) in parts.into_iter().enumerate() {
            let mut rest = &entries[..];
            for &(patch, place) in &uses.items[uses.starts[cut(part)]..uses.starts[cut(part + 1)]] {
                let column;
                (column, rest) = rest.split_at(patches[patch].len() - place);
                grams[patch].extend_from_slice(column);
            }
        }
        Ok(grams)
    }
}

/// A `Rest` holds the runs of a row that are still to come, and its curvature.
type Rest<'a> = (&'a [Span], f64);

/// A `Walk` computes each column of the Hessian from the one before. Column j sums over the rows
/// that contain point j, so a row *enters* where one of its runs starts, and *leaves* where it
/// ends.
struct Walk<'a> {
    /// Lists for each point the rows whose next run starts there.
    entering: Vec<Vec<Rest<'a>>>,
    /// Lists for each point the rows whose present run ends there.
    leaving: Vec<Vec<Rest<'a>>>,
    /// Holds the present column's diagonal entry.
    diagonal: f64,
    /// Holds the differences between the column's entries below the diagonal.
    steps: Vec<f64>,
}

impl<'a> Walk<'a> {
    /// Starts a walk just before column `first` of `size`.
    fn new(rows: impl Iterator<Item = Rest<'a>>, first: usize, size: usize) -> Self {
        let mut entering = vec![Vec::new(); size];
        for (runs, curvature) in rows {
            let rest = &runs[runs.partition_point(|run| run.end as usize <= first)..];
            if let Some(run) = rest.first() {
                entering[first.max(run.start as usize)].push((rest, curvature));
            }
        }
        let leaving = vec![Vec::new(); size + 1];
        let steps = vec![0.0; size + 1];
        Self { entering, leaving, diagonal: 0.0, steps }
    }

    /// Moves on to the column of `point`, and writes it from the diagonal down.
    fn advance(&mut self, point: usize, column: &mut [f64]) {
        for (rest, curvature) in std::mem::take(&mut self.leaving[point]) {
            self.diagonal -= curvature;
            self.mark(rest, -curvature);
            if let Some(run) = rest.first() {
                self.entering[run.start as usize].push((rest, curvature));
            }
        }
        for (rest, curvature) in std::mem::take(&mut self.entering[point]) {
            self.diagonal += curvature;
            self.mark(rest, curvature);
            self.leaving[rest[0].end as usize].push((&rest[1..], curvature));
        }
        self.steps[point] = self.diagonal;
        let mut sum = 0.0;
        for (entry, step) in column.iter_mut().zip(&self.steps[point..]) {
            sum += step;
            *entry = sum;
        }
    }

    /// Adds the curvature to the column's entries within these runs.
    fn mark(&mut self, runs: &[Span], curvature: f64) {
        let steps = &mut self.steps[..];
        for run in runs {
            steps[run.start as usize] += curvature;
            steps[run.end as usize] -= curvature;
        }
    }
}
