//! The Hessian within small sets of points, in memory that grows only with their number.

use rayon::prelude::*;

use super::gram::STIFF;
use super::{Incidence, members};
use crate::table::Lists;
use crate::{Control, Result, Span};

/// The columns are cut into this many parts, whatever the number of threads.
const PARTS: usize = 4;

impl Incidence {
    /// For each patch, a list of increasing points, the lower triangle of their [`Self::gram`]
    /// column by column. The pieces of a union count as rows of their own.
    pub fn patch_grams(
        &self,
        patches: &[Vec<usize>],
        curvatures: &[f64],
        control: &Control,
    ) -> Result<Vec<Vec<f64>>> {
        let (size, runs) = (self.points.len(), self.runs());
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
            let (mut column, mut entries) = (vec![0.0; size], Vec::new());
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

/// The runs of a row that are still to come, and its curvature.
type Rest<'a> = (&'a [Span], f64);

/// Goes from one column of the Hessian to the next, as rows enter and leave.
struct Walk<'a> {
    /// The rows whose next run starts at each point, and those whose present run ends there.
    entering: Vec<Vec<Rest<'a>>>,
    leaving: Vec<Vec<Rest<'a>>>,
    diagonal: f64,
    /// Below the diagonal, the differences between the column's entries.
    steps: Vec<f64>,
}

impl<'a> Walk<'a> {
    fn new(rows: impl Iterator<Item = Rest<'a>>, first: usize, size: usize) -> Self {
        let mut entering = vec![Vec::new(); size];
        for (runs, curvature) in rows {
            let rest = &runs[runs.partition_point(|run| run.end as usize <= first)..];
            if let Some(run) = rest.first() {
                entering[first.max(run.start as usize)].push((rest, curvature));
            }
        }
        let (leaving, steps) = (vec![Vec::new(); size + 1], vec![0.0; size + 1]);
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

    fn mark(&mut self, runs: &[Span], curvature: f64) {
        let steps = &mut self.steps[..];
        for run in runs {
            steps[run.start as usize] += curvature;
            steps[run.end as usize] -= curvature;
        }
    }
}
