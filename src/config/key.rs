//! The shape of one row in a table of keys.

use super::error::Fault;
use super::value::Value;

/// A key's name, and the function that reads its value and stores it in a `T`.
pub(super) type Key<T> = (&'static str, fn(&mut T, Value<'_>) -> Result<(), Fault>);

pub(super) fn put<T>(field: &mut T, value: Result<T, Fault>) -> Result<(), Fault> {
    *field = value?;
    Ok(())
}
