//! Groups of counters that are declared once.
//!
//! A line in a [`counters!`] block is summed over the workers, appears in the JSON summary and in the
//! metrics, and is subtracted for `top`'s intervals.

/// A counter, or a group of them.
pub(crate) trait Count {
    /// Sets each counter to `operation` of itself and its counterpart in `other`.
    fn combine(&mut self, other: &Self, operation: fn(u64, u64) -> u64);

    /// Appends each counter with its label in the metrics. A lone counter's label is `label`.
    fn append_labelled(&self, label: &'static str, all: &mut Vec<(&'static str, u64)>);

    fn add(&mut self, other: &Self) {
        self.combine(other, u64::wrapping_add);
    }

    fn subtract(&mut self, earlier: &Self) {
        self.combine(earlier, u64::saturating_sub);
    }

    fn labelled(&self) -> Vec<(&'static str, u64)> {
        let mut all = Vec::new();
        self.append_labelled("", &mut all);
        all
    }
}

impl Count for u64 {
    fn combine(&mut self, other: &u64, operation: fn(u64, u64) -> u64) {
        *self = operation(*self, *other);
    }

    fn append_labelled(&self, label: &'static str, all: &mut Vec<(&'static str, u64)>) {
        all.push((label, *self));
    }
}

/// Declares a struct of counters. A field's name is also its JSON key and, unless `=> "label"`
/// follows, its label in the metrics.
macro_rules! counters {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $group:ident {
            $($(#[$doc:meta])* $access:vis $field:ident: $kind:ty $(=> $label:literal)?,)*
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        $visibility struct $group {
            $($(#[$doc])* $access $field: $kind,)*
        }

        impl $crate::counters::Count for $group {
            fn combine(&mut self, other: &$group, operation: fn(u64, u64) -> u64) {
                $(self.$field.combine(&other.$field, operation);)*
            }

            fn append_labelled(&self, _: &'static str, all: &mut Vec<(&'static str, u64)>) {
                $(self.$field.append_labelled([$($label,)? stringify!($field)][0], all);)*
            }
        }
    };
}

pub(crate) use counters;
