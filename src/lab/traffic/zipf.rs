//! Draws Zipf-distributed ranks in constant expected time and memory, by rejection-inversion.
//!
//! A point is drawn uniformly from the area under x^-s. The strip around rank k is a little larger
//! than k^-s, because the curve is convex; a point in the excess is drawn again.

pub(crate) struct Zipf {
    ranks: f64,
    exponent: f64,
    least_area: f64,
    most_area: f64,
    /// A point at most this far left of its rank is never in the excess.
    safe_distance: f64,
}

impl Zipf {
    pub(crate) fn new(ranks: u32, exponent: f64) -> Zipf {
        let ranks = f64::from(ranks);
        Zipf {
            ranks,
            exponent,
            least_area: excess_end(1.0, exponent),
            most_area: area_to(ranks + 0.5, exponent),
            // The excess is widest at rank 2, since rank 1 is given none.
            safe_distance: 2.0 - point_at(excess_end(2.0, exponent), exponent),
        }
    }

    /// Draws a rank, counted from 0.
    pub(crate) fn draw(&self, rng: &mut fastrand::Rng) -> u32 {
        loop {
            let area = self.least_area + rng.f64() * (self.most_area - self.least_area);
            let point = point_at(area, self.exponent);
            let rank = point.round().clamp(1.0, self.ranks);
            if rank - point <= self.safe_distance || area >= excess_end(rank, self.exponent) {
                return rank as u32 - 1;
            }
        }
    }
}

/// Returns the area at which the part of a rank's strip that equals its weight begins.
fn excess_end(rank: f64, exponent: f64) -> f64 {
    area_to(rank + 0.5, exponent) - rank.powf(-exponent)
}

/// Returns the area under the curve from 1 to `point`, in a form that stays accurate near exponent
/// 1.
fn area_to(point: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 {
        point.ln()
    } else {
        (power * point.ln()).exp_m1() / power
    }
}

/// Inverts [`area_to`].
fn point_at(area: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 {
        area.exp()
    } else {
        ((power * area).ln_1p() / power).exp()
    }
}
