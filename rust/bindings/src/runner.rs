//! This module runs work on a thread pool while the calling thread watches for Ctrl-C.

use std::cell::RefCell;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bicens_core::{Control, Result};
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::errors::{Failure, guard, to_exception};

/// The calling thread looks for signals and reports progress this often.
const TICK: Duration = Duration::from_millis(50);

/// A `Runner` holds the number of threads, and a function to call now and then with the iterations
/// and fits done.
#[derive(FromPyObject)]
pub struct Runner(usize, Option<Py<PyAny>>);

impl Runner {
    /// Runs the work on the pool with the GIL released, and returns its result.
    ///
    /// An error or a panic becomes an exception. Ctrl-C interrupts the work through its `Control`.
    pub fn run<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&Control) -> Result<T> + Send,
    ) -> PyResult<T> {
        let pool = pool(py, self.0)?;
        let control = &Control::default();
        py.detach(|| {
            let (sender, receiver) = channel();
            // The scope ends only when the work has, so the work may borrow the caller's arrays.
            pool.in_place_scope(|scope| {
                scope.spawn(move |_| drop(sender.send(guard(|| work(control)))));
                loop {
                    match receiver.recv_timeout(TICK) {
                        Ok(result) => return result.map_err(to_exception),
                        Err(RecvTimeoutError::Timeout) => {
                            Python::attach(|py| self.tick(py, control))
                                .inspect_err(|_| control.interrupt())?;
                        }
                        Err(error) => return Err(Failure::new_err(error.to_string())),
                    }
                }
            })
        })
    }

    /// Raises any pending signal, and then reports the progress.
    fn tick(&self, py: Python, control: &Control) -> PyResult<()> {
        py.check_signals()?;
        if let Some(report) = &self.1 {
            report.call1(py, (control.iterations(), control.fits()))?;
        }
        Ok(())
    }
}

/// `Pools` lists thread pools, each under the process that started it and its number of threads.
type Pools = Vec<((u32, usize), Arc<ThreadPool>)>;

/// Returns a pool with this many threads.
///
/// All Python threads share a pool of two or more. Each has its own pool of one thread, so that the
/// tasks of a threaded executor do not queue for a single one.
fn pool(_: Python, threads: usize) -> PyResult<Arc<ThreadPool>> {
    /// All Python threads share these pools. The lock is only taken with the GIL, which a fork also
    /// needs, so no child inherits it locked.
    static SHARED: Mutex<Pools> = Mutex::new(Vec::new());
    thread_local!(static OWN: RefCell<Pools> = const { RefCell::new(Vec::new()) });
    if threads > 1 {
        find_or_start(&mut SHARED.lock().unwrap_or_else(PoisonError::into_inner), threads)
    } else {
        OWN.with_borrow_mut(|pools| find_or_start(pools, 1))
    }
}

/// Returns this process's pool of that size, and starts it if there is none.
fn find_or_start(pools: &mut Pools, threads: usize) -> PyResult<Arc<ThreadPool>> {
    let key = (std::process::id(), threads);
    // A forked child inherits the pools but not their threads, which it must not try to stop.
    pools.extract_if(.., |(other, _)| other.0 != key.0).for_each(std::mem::forget);
    if let Some((_, pool)) = pools.iter().find(|(other, _)| *other == key) {
        return Ok(Arc::clone(pool));
    }
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|index| format!("bicens-{index}"))
        // A waiting thread takes up other fits, which then nest on its stack.
        .stack_size(32 << 20)
        .build()
        .map(Arc::new)
        .map_err(|error| Failure::new_err(error.to_string()))?;
    pools.push((key, Arc::clone(&pool)));
    Ok(pool)
}
