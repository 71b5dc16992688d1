//! Lets another thread watch a computation, and stop it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{Error, Result};

#[derive(Debug, Default)]
pub struct Control {
    interrupted: AtomicBool,
    iterations: AtomicU64,
    fits: AtomicU64,
}

impl Control {
    /// Makes the computation return [`Error::Interrupted`] soon.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
    }

    /// Solver iterations begun so far.
    pub fn iterations(&self) -> u64 {
        self.iterations.load(Relaxed)
    }

    /// Fits finished so far.
    pub fn fits(&self) -> u64 {
        self.fits.load(Relaxed)
    }

    /// Fails once interrupted.
    pub fn check(&self) -> Result<()> {
        if self.interrupted.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn begin_iteration(&self) -> Result<()> {
        self.iterations.fetch_add(1, Relaxed);
        self.check()
    }

    pub(crate) fn finish_fit(&self) {
        self.fits.fetch_add(1, Relaxed);
    }
}
