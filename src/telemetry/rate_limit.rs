//! Keeping a storm of warnings from filling the log.

use std::hash::{BuildHasher, Hash};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const MOST_A_KIND: usize = 10;

/// In any minute, it admits no line twice, and at most ten of a kind.
#[derive(Default)]
pub(crate) struct RateLimit {
    /// The kind, the hash of the subject, and the time of each line admitted lately.
    admitted: Vec<(&'static str, u64, Instant)>,
    hasher: foldhash::quality::FixedState,
}

impl RateLimit {
    /// Whether a line of this kind about this subject may be logged now.
    pub(crate) fn admit(&mut self, kind: &'static str, subject: impl Hash) -> bool {
        self.admit_at(kind, subject, Instant::now())
    }

    fn admit_at(&mut self, kind: &'static str, subject: impl Hash, now: Instant) -> bool {
        self.admitted.retain(|(.., time)| now - *time < PERIOD);
        let subject = self.hasher.hash_one(subject);
        let alike = || self.admitted.iter().filter(|(other, ..)| *other == kind);
        let is_admitted =
            alike().count() < MOST_A_KIND && alike().all(|(_, other, _)| *other != subject);
        if is_admitted {
            self.admitted.push((kind, subject, now));
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_admits_each_line_once_and_ten_of_a_kind() {
        let (mut limit, start) = (RateLimit::default(), Instant::now());
        let mut admitted = |kind, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..100)
                .filter(|line| limit.admit_at(kind, line / 2, now))
                .collect::<Vec<_>>()
        };
        let ten: Vec<_> = (0..20).step_by(2).collect();
        assert_eq!(admitted("loop", 0), ten);
        assert!(admitted("loop", 59).is_empty());
        assert_eq!(admitted("full", 59), ten);
        assert_eq!(admitted("loop", 60), ten);
    }
}
