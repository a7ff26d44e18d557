//! Chooses the range and ticks of a plot's axis, and maps values onto it.

use super::Scale;
use crate::report::units;

const MAX_TICKS: f64 = 6.0;

/// The range and tick spacing of one axis. All three numbers are in the scale's transformed units.
pub(super) struct AxisRange {
    scale: Scale,
    low: f64,
    high: f64,
    step: f64,
}

/// Formats a number briefly, with an SI prefix when it is large.
pub(super) fn brief(value: f64) -> String {
    let (scaled, prefix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(size, _)| value.abs() >= *size)
        .map_or((value, ""), |(size, prefix)| (value / size, prefix));
    if value != 0.0 && value.abs() < 0.000_999 {
        return format!("{value:.0e}");
    }
    let digits = if scaled.abs() >= 1.0 {
        format!("{scaled:.2}")
    } else {
        format!("{scaled:.4}")
    };
    format!(
        "{}{prefix}",
        digits.trim_end_matches('0').trim_end_matches('.')
    )
}

impl Scale {
    /// Maps a value into the scale's units. The result is not finite if the scale cannot show the
    /// value.
    pub(super) fn transform(self, value: f64) -> f64 {
        match self {
            Scale::Linear => value,
            Scale::Log | Scale::Time => value.log10(),
            Scale::Binary => value.log2(),
            Scale::Percentile => -(1.0 - value / 100.0).log10(),
        }
    }

    fn tick_label(self, at: f64) -> String {
        match self {
            Scale::Linear => brief(at),
            Scale::Log => brief(10f64.powf(at)),
            Scale::Time => units::time(10f64.powf(at).round() as u64)
                .replace(".00 ", " ")
                .replace(".0 ", " "),
            Scale::Binary => units::count(2f64.powf(at) as u64),
            Scale::Percentile => format!(
                "{:.*}",
                (at - 2.0).max(0.0) as usize,
                100.0 - 100.0 / 10f64.powf(at)
            ),
        }
    }
}

impl AxisRange {
    /// Makes a range that spans `values`, which must be transformed, finite and not empty.
    pub(super) fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone) -> AxisRange {
        let least = values.clone().fold(f64::MAX, f64::min);
        let most = values.fold(f64::MIN, f64::max);
        let least = if scale == Scale::Linear {
            least.min(0.0)
        } else {
            least.floor()
        };
        let rough = if most > least {
            (most - least) / MAX_TICKS
        } else {
            1.0
        };
        let step = if scale == Scale::Linear {
            let power = 10f64.powf(rough.log10().floor());
            power
                * [1.0, 2.0, 5.0]
                    .into_iter()
                    .find(|factor| factor * power >= rough)
                    .unwrap_or(10.0)
        } else {
            rough.ceil()
        };
        // Rounding must not add a whole empty step.
        let steps = ((most - least) / step - 1e-9).ceil().max(1.0);
        match scale {
            // A logarithmic axis is laid out from the top, so that one of shares ends at 1.
            Scale::Log => AxisRange {
                scale,
                low: most.ceil() - steps.max(((most.ceil() - least) / step).ceil()) * step,
                high: most.ceil(),
                step,
            },
            _ => AxisRange {
                scale,
                low: least,
                high: least + steps * step,
                step,
            },
        }
    }

    /// Returns the position of a transformed value along the axis, from 0 to 1.
    pub(super) fn position(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }

    /// Yields the position and label of each tick.
    pub(super) fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let count = ((self.high - self.low) / self.step).round() as u32;
        (0..=count)
            .map(|tick| self.low + f64::from(tick) * self.step)
            .map(|at| (self.position(at), self.scale.tick_label(at)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_round_and_span_the_values() {
        for (scale, values, expected) in [
            (Scale::Linear, [3.0, 41_000.0], "0 10k 20k 30k 40k 50k"),
            (Scale::Linear, [0.1, 0.3], "0 0.05 0.1 0.15 0.2 0.25 0.3"),
            (Scale::Log, [3e-7, 1.0], "1e-8 1e-6 1e-4 0.01 1"),
            (Scale::Log, [1.0, 1.0], "0.1 1"),
            (Scale::Time, [800.0, 20_000.0], "100 ns 1 µs 10 µs 100 µs"),
            (
                Scale::Binary,
                [2.0, 65_536.0],
                "2 16 128 1,024 8,192 65,536",
            ),
            (Scale::Percentile, [0.0, 99.99], "0 90 99 99.9 99.99"),
        ] {
            let range = AxisRange::new(
                scale,
                values.map(|value| scale.transform(value)).into_iter(),
            );
            assert_eq!(
                range
                    .ticks()
                    .map(|(_, text)| text)
                    .collect::<Vec<_>>()
                    .join(" "),
                expected
            );
        }
    }
}
