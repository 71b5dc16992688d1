//! Why a computation did not finish.

use crate::Span;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("interrupted")]
    Interrupted,
    #[error("{0}")]
    Invalid(String),
    #[error("the number of {what} exceeds the limit of {limit}")]
    TooLarge { what: &'static str, limit: u64 },
    /// With delayed entry: nobody is known to outlive `cell`, yet rows enter after it.
    #[error("the likelihood has no maximiser")]
    NoMaximiser { cell: Span },
}

pub(crate) fn require(condition: bool, problem: impl FnOnce() -> String) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid(problem())) }
}
