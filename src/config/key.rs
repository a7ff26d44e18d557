//! The shape of one row in a table of keys, and reading an inline table by such rows.

use super::error::Fault;
use super::suggest;
use super::value::Value;

/// A key's name, and the function that reads its value and stores it in a `T`.
pub(super) type Key<T> = (&'static str, fn(&mut T, Value<'_>) -> Result<(), Fault>);

pub(super) fn put<T>(field: &mut T, value: Result<T, Fault>) -> Result<(), Fault> {
    *field = value?;
    Ok(())
}

/// Reads a value such as `{ vni = 10 }`.
pub(super) fn read_table<T: Default>(
    value: Value<'_>,
    keys: &[Key<T>],
    example: &str,
) -> Result<T, Fault> {
    let (mut written, names) = (T::default(), || keys.iter().map(|(name, _)| *name));
    for (place, field) in value
        .fields()
        .ok_or_else(|| value.expected(format!("a table such as {example}")))?
    {
        let Some((_, store)) = keys.iter().find(|(name, _)| *name == field.key) else {
            let fix = suggest::nearest(field.key, names()).map_or_else(
                || format!("its keys are {}", names().collect::<Vec<_>>().join(", ")),
                |meant| format!("did you mean `{meant}`?"),
            );
            return Err(place.fault(format!("`{}` has no key `{}`; {fix}", value.key, field.key)));
        };
        store(&mut written, field)?;
    }
    Ok(written)
}
