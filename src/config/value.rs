//! One value, from the file or from `--set`, and the types it can be read as.
//!
//! A shell strips quotes, so on the command line text and lists need none.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Fault, Place};

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) key: &'a str,
    pub(super) place: Place,
    /// The parsed value, or `None` for an argument that is not TOML.
    toml: Option<&'a DeValue<'a>>,
    /// The text as typed, for an argument.
    typed: Option<&'a str>,
}

impl<'a> Value<'a> {
    /// A value inside the file or argument that `within` is in.
    pub(super) fn parsed(key: &'a str, toml: &'a Spanned<DeValue<'a>>, within: Place) -> Value<'a> {
        Value {
            key,
            place: within.part_at(toml.span().start),
            toml: Some(toml.get_ref()),
            typed: None,
        }
    }

    /// Hands `read` the value that `text` spells on the command line.
    pub(super) fn with_typed<T>(
        key: &str,
        text: &str,
        place: Place,
        read: impl FnOnce(Value<'_>) -> T,
    ) -> T {
        let toml = DeValue::parse(text).ok();
        read(Value {
            key,
            place,
            toml: toml.as_ref().map(Spanned::get_ref),
            typed: Some(text),
        })
    }

    pub(super) fn fault(self, message: impl Display) -> Fault {
        self.place.fault(message)
    }

    /// The fault of a value that is not among the `allowed`.
    pub(super) fn expected(self, allowed: impl Display) -> Fault {
        let found = match (self.typed, self.toml) {
            (Some(text), _) => text.to_owned(),
            (_, Some(DeValue::String(text))) => format!("the text {text:?}"),
            (_, Some(DeValue::Integer(number))) => number.to_string(),
            (_, Some(DeValue::Float(number))) => number.to_string(),
            (_, Some(DeValue::Boolean(flag))) => flag.to_string(),
            (_, Some(DeValue::Datetime(date))) => date.to_string(),
            (_, Some(DeValue::Array(_))) => "a list".to_owned(),
            _ => "a table".to_owned(),
        };
        self.fault(format!("`{}` cannot be {found}; use {allowed}", self.key))
    }

    /// Like [`Value::expected`], where what is allowed is never text.
    pub(super) fn expected_unquoted(self, allowed: impl Display) -> Fault {
        match self.toml {
            Some(DeValue::String(_)) => self.expected(format!("{allowed}, without quotes")),
            _ => self.expected(allowed),
        }
    }

    pub(super) fn as_text(self) -> Option<&'a str> {
        self.toml.and_then(DeValue::as_str).or(self.typed)
    }

    pub(super) fn as_integer<T: TryFrom<i128>>(self) -> Option<T> {
        let integer = self.toml?.as_integer()?;
        let wide = i128::from_str_radix(integer.as_str(), integer.radix()).ok()?;
        wide.try_into().ok()
    }

    fn as_number(self) -> Option<f64> {
        match self.toml? {
            DeValue::Float(number) => number.as_str().parse().ok(),
            _ => self.as_integer::<i128>().map(|number| number as f64),
        }
    }

    /// Reads a number of seconds, or text with units in any case.
    pub(super) fn as_duration(self) -> Option<Duration> {
        let text = self.as_text().map(str::trim);
        match self.as_number().or_else(|| text?.parse().ok()) {
            Some(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            None => duration_with_units(text?),
        }
    }

    pub(super) fn text(self) -> Result<&'a str, Fault> {
        self.as_text()
            .ok_or_else(|| self.expected("text in quotes"))
    }

    /// Reads text that `T` parses. `T`'s error says what is allowed, whatever the value's type.
    pub(super) fn choice<T: FromStr<Err: Display>>(self) -> Result<T, Fault> {
        match self.as_text() {
            Some(text) => text.parse().map_err(|error| self.fault(error)),
            None => {
                let refusal = "".parse::<T>().err().map(|error| error.to_string());
                let allowed = refusal.as_ref().and_then(|text| text.split_once("; use "));
                Err(self.expected(allowed.map_or("text in quotes", |(_, allowed)| allowed)))
            }
        }
    }

    /// Reads one of the words in `choices`, in any case.
    pub(super) fn keyword<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let text = self.as_text().unwrap_or_default().trim();
        let found = choices
            .iter()
            .find(|(word, _)| text.eq_ignore_ascii_case(word));
        found.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let words: Vec<_> = choices
                .iter()
                .map(|(word, _)| format!("{word:?}"))
                .collect();
            self.expected(words.join(" or "))
        })
    }

    /// Reads a multiple of `step`, from zero to 15 times that.
    pub(super) fn priority<T: TryFrom<u32>>(self, step: u32) -> Result<T, Fault> {
        let number = self
            .as_integer::<u32>()
            .filter(|number| number % step == 0 && number / step < 16);
        number
            .and_then(|number| number.try_into().ok())
            .ok_or_else(|| {
                self.expected_unquoted(format!("a multiple of {step} from 0 to {}", 15 * step))
            })
    }

    pub(super) fn boolean(self) -> Result<bool, Fault> {
        self.toml
            .and_then(DeValue::as_bool)
            .ok_or_else(|| self.expected_unquoted("true or false"))
    }

    pub(super) fn integer<T>(self, range: RangeInclusive<T>) -> Result<T, Fault>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let (low, high) = (range.start(), range.end());
        self.as_integer()
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.expected_unquoted(format!("a whole number from {low} to {high}")))
    }

    pub(super) fn power_of_two(self, range: RangeInclusive<usize>) -> Result<usize, Fault> {
        let (low, high) = (range.start(), range.end());
        self.as_integer()
            .filter(|number: &usize| range.contains(number) && number.is_power_of_two())
            .ok_or_else(|| self.expected_unquoted(format!("a power of two from {low} to {high}")))
    }

    pub(super) fn fraction(self) -> Result<f64, Fault> {
        self.as_number()
            .filter(|share| *share > 0.0 && *share <= 1.0)
            .ok_or_else(|| self.expected_unquoted("a number above 0 and at most 1, such as 0.95"))
    }

    /// A table's fields, in the order written, each with the place of its key.
    pub(super) fn fields(self) -> Option<Vec<(Place, Value<'a>)>> {
        let fields = in_written_order(self.toml?.as_table()?, self.place).into_iter();
        Some(
            fields
                .map(|(key, place, node)| (place, Value::parsed(key, node, place)))
                .collect(),
        )
    }

    pub(super) fn list<T>(
        self,
        read: impl Fn(Value<'_>) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        if let Some(DeValue::Array(items)) = self.toml {
            let read = |item| read(Value::parsed(self.key, item, self.place));
            return items.iter().map(read).collect();
        }
        let Some(text) = self.typed.and(self.as_text()) else {
            return Err(self.expected("a list in square brackets"));
        };
        let inside = text
            .strip_prefix('[')
            .and_then(|text| text.strip_suffix(']'));
        inside
            .unwrap_or(text)
            .split_terminator(',')
            .map(|item| Value::with_typed(self.key, item.trim(), self.place, &read))
            .collect()
    }
}

/// The entries of a table in the file or argument that `within` is in, with the places of their
/// keys, in an order that finds the topmost fault first.
pub(super) fn in_written_order<'a>(
    table: &'a DeTable<'a>,
    within: Place,
) -> Vec<(&'a str, Place, &'a Spanned<DeValue<'a>>)> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
        .into_iter()
        .map(|(key, node)| {
            (
                key.get_ref().as_ref(),
                within.part_at(key.span().start),
                node,
            )
        })
        .collect()
}

pub(crate) fn duration_with_units(text: &str) -> Option<Duration> {
    /// `humantime` can panic on a sum near 2^64 seconds, which this many digits cannot reach.
    const MAX_DIGITS: usize = 11;
    if text.bytes().filter(u8::is_ascii_digit).count() > MAX_DIGITS {
        return None;
    }
    // Lower case also keeps "5M" from meaning five months.
    humantime::parse_duration(&text.to_ascii_lowercase()).ok()
}
