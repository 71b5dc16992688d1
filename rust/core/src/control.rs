//! This module lets another thread watch a computation, and stop it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{Error, Result};

/// A `Control` is shared between a computation and the thread that watches it.
#[derive(Debug, Default)]
pub struct Control {
    /// Says whether the computation has been asked to stop.
    interrupted: AtomicBool,
    /// Counts the iterations begun.
    iterations: AtomicU64,
    /// Counts the fits finished.
    fits: AtomicU64,
}

impl Control {
    /// Makes the computation return [`Error::Interrupted`] soon.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
    }

    /// Returns the number of solver iterations begun so far.
    pub fn iterations(&self) -> u64 {
        self.iterations.load(Relaxed)
    }

    /// Returns the number of fits finished so far.
    pub fn fits(&self) -> u64 {
        self.fits.load(Relaxed)
    }

    /// Returns an error once the computation has been interrupted. Every long loop must call it.
    pub fn check(&self) -> Result<()> {
        if self.interrupted.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Counts an iteration, and then checks for an interruption.
    pub(crate) fn begin_iteration(&self) -> Result<()> {
        self.iterations.fetch_add(1, Relaxed);
        self.check()
    }

    /// Counts a finished fit.
    pub(crate) fn finish_fit(&self) {
        self.fits.fetch_add(1, Relaxed);
    }
}
