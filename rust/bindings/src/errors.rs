//! This module turns the core's errors into exceptions. The Python layer words them for the user.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bicens_core::{Error, Result};
use pyo3::create_exception;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

create_exception!(bicens._core, Failure, PyException, "The core could not finish.");
create_exception!(
    bicens._core,
    TooLarge,
    Failure,
    "A count is too large. The arguments are what was counted, and its limit."
);
create_exception!(
    bicens._core,
    NoMaximiser,
    Failure,
    "The likelihood has no maximum. The arguments are the span of the cell that nobody outlives."
);

/// Returns the Python exception that stands for an error of the core.
pub fn to_exception(error: Error) -> PyErr {
    match error {
        Error::TooLarge { what, limit } => TooLarge::new_err((what, limit)),
        Error::NoMaximiser { cell } => NoMaximiser::new_err((cell.start, cell.end)),
        Error::Interrupted | Error::Invalid(_) => Failure::new_err(error.to_string()),
    }
}

/// Returns the converted value or, in place of raising it, the exception as an object.
pub fn or_exception<'py, T>(
    py: Python<'py>,
    result: Result<T>,
    convert: impl FnOnce(T) -> PyResult<Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    match result {
        Ok(value) => convert(value),
        Err(error) => Ok(to_exception(error).into_value(py).into_bound(py).into_any()),
    }
}

/// Turns a panic into an error. PyO3's own PanicException would escape `except Exception`.
pub fn guard<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let message = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(Error::Invalid(message.to_owned()))
    })
}
