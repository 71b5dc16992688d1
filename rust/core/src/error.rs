//! This module lists the reasons why a computation may not finish.

use crate::Span;

/// A `Result` is a value, or one of this crate's errors.
pub type Result<T> = std::result::Result<T, Error>;

/// An `Error` says why a computation did not finish.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    /// Another thread asked the computation to stop.
    #[error("interrupted")]
    Interrupted,
    /// The input is invalid, for the reason given.
    #[error("{0}")]
    Invalid(String),
    /// The number of `what` exceeds `limit`, beyond which time or memory would run out.
    #[error("the number of {what} exceeds the limit of {limit}")]
    TooLarge { what: &'static str, limit: u64 },
    /// Under delayed entry, nobody is known to outlive `cell`, yet rows enter after it.
    #[error("the likelihood has no maximiser")]
    NoMaximiser { cell: Span },
}

/// Returns [`Error::Invalid`] with the message from `problem`, unless the condition holds.
pub(crate) fn require(condition: bool, problem: impl FnOnce() -> String) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid(problem())) }
}
