//! The results of `guira size queue`.

use super::tail;
use crate::lab::sizing::drain::{self, PolicyResult};
use crate::lab::sizing::overflow::{OverflowEstimate, OverflowTail};
use crate::lab::sizing::steady::{Measured, Outcome, QueueSettings};
use crate::report::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::report::units::{count, counted, percent};

/// An age is plotted only if it has this many moves, since fewer give a noisy share.
const MIN_MOVES: u64 = 200;

fn verdict(measured: &Measured) -> String {
    let OverflowTail {
        wanted,
        arrivals,
        queue_size,
        extrapolated_size,
        arrivals_needed,
        levels,
    } = &measured.outcome.overflow;
    match (queue_size, arrivals_needed, levels.last()) {
        (Some(size), ..) => format!(
            "With 95% confidence, a queue of {size} refuses at most {wanted:.1e} of the new stations."
        ),
        (_, Some(needed), Some(last)) => format!(
            "The run was too short to show an overflow probability of {wanted:.1e}: its {} arrivals show only {:.1e}, for a queue of {}. That would take about {} trials.{}",
            count(*arrivals),
            last.bound,
            last.queue_size,
            count((needed / *arrivals as f64 * measured.trials as f64).ceil() as u64),
            extrapolated_size.map_or(String::new(), |size| format!(
                " If the tail goes on as it began, a queue of {size} would do."
            ))
        ),
        _ => "The queue does not keep up, so no size will do. Raise --ops, or lower --load."
            .to_owned(),
    }
}

pub(crate) fn steady(measured: &Measured) -> Page {
    let Measured {
        slots,
        ways,
        load,
        policy,
        arrivals,
        lifetimes,
        trials,
        outcome,
        search,
        recommended,
    } = measured;
    let mut page = Page::new("The queue in its steady state");
    page.text(format!(
        "{} slots in {ways} ways at {} load, {policy}, with {} for each {}. Arrivals are {arrivals}, and lifetimes {lifetimes}.",
        count(*slots as u64),
        percent(*load),
        counted(outcome.ops.into(), "step"),
        if arrivals == "captured" { "frame" } else { "new station" }
    ));
    page.text(format!(
        "Over {}, its mean length was {:.3} and its greatest {}.",
        counted(*trials as u64, "trial"),
        outcome.mean,
        count(outcome.max)
    ));
    page.text(verdict(measured));
    page.histogram("queue_length", &outcome.histogram);

    let others = search
        .iter()
        .filter(|other| other.ops != outcome.ops)
        .rev()
        .take(7);
    let series = [outcome]
        .into_iter()
        .chain(others)
        .map(|outcome| tail(counted(outcome.ops.into(), "step"), &outcome.histogram))
        .collect();
    page.figure(
        "queue-tail",
        "Queue length",
        Drawing::Lines {
            x: Scale::Linear.of("length"),
            y: Scale::Log.of("share of steps at or above"),
            series,
        },
    );
    let levels = &outcome.overflow.levels;
    let curve = |name, value: &dyn Fn(&OverflowEstimate) -> f64| {
        Series::new(
            name,
            levels
                .iter()
                .map(|level| (level.queue_size as f64, value(level))),
        )
    };
    let series = vec![
        curve("measured", &|level| level.probability),
        curve("95% bound", &|level| level.bound),
        curve("wanted", &|_| outcome.overflow.wanted),
    ];
    page.figure(
        "overflow",
        "New stations that find the queue full",
        Drawing::Lines {
            x: Scale::Linear.of("queue size"),
            y: Scale::Log.of("probability"),
            series,
        },
    );

    if !search.is_empty() {
        let row = |outcome: &Outcome| {
            let choice = outcome.choice();
            let basis = choice.map_or("none found", |choice| {
                if choice.shown {
                    "shown"
                } else {
                    "extrapolated"
                }
            });
            let size = choice.map_or(Cell::Missing, |choice| {
                Cell::Count(choice.queue_size as u64)
            });
            [
                Cell::Count(outcome.ops.into()),
                Cell::Number(outcome.mean),
                Cell::Count(outcome.max),
                size,
                Cell::text(basis),
            ]
        };
        page.table(Table::new(
            "search",
            "The steps that keep up",
            &["ops", "mean", "max", "queue needed", "basis"],
            search.iter().map(row),
        ));
    }
    if let Some(QueueSettings {
        ops_per_packet,
        queue_size,
        shown,
    }) = recommended
    {
        let caveat = if *shown { "" } else { "  # extrapolated" };
        page.code(format!("[table]\nways = {ways}\nmax_load = {load}\npolicy = \"{policy}\"\nops_per_packet = {ops_per_packet}\nqueue_size = {queue_size}{caveat}\n"));
    }
    page
}

pub(crate) fn drain(measured: &drain::Measured) -> Page {
    let drain::Measured {
        slots,
        ways,
        load,
        entries,
        trials,
        policies,
    } = measured;
    let mut page = Page::new("Draining a full queue");
    page.text(format!(
        "{} keys start in the queue of {} slots in {ways} ways, for {} load. Means are over {}.",
        count(*entries as u64),
        count(*slots as u64),
        percent(*load),
        counted(*trials as u64, "trial")
    ));
    let row = |drained: &PolicyResult| {
        let down_to = |length: f64| {
            drained
                .lengths
                .iter()
                .find(|point| point.1 <= length)
                .map_or(Cell::Missing, |point| Cell::Count(point.0 as u64))
        };
        let first_try = drained.placed[0] as f64 / drained.moves[0] as f64;
        [
            Cell::text(&drained.policy),
            down_to(100.0),
            Cell::Number(drained.mean_steps),
            Cell::Share(first_try),
            Cell::Count(drained.unfinished as u64),
        ]
    };
    page.table(Table::new(
        "policies",
        "Steps taken",
        &[
            "policy",
            "to 100 keys",
            "in all",
            "placed at once",
            "unfinished trials",
        ],
        policies.iter().map(row),
    ));

    let mut plot = |name, title, x, y, points: &dyn Fn(&PolicyResult) -> Vec<(f64, f64)>| {
        let series = policies
            .iter()
            .map(|drained| Series::new(&drained.policy, points(drained)))
            .collect();
        page.figure(name, title, Drawing::Lines { x, y, series });
    };
    let by_age = |drained: &PolicyResult, value: &dyn Fn(f64, f64) -> f64| {
        let ages = (0..)
            .zip(drained.moves.iter().zip(&drained.placed))
            .take_while(|(age, (moves, _))| *age == 0 || **moves >= MIN_MOVES);
        ages.map(|(age, (moves, placed))| (f64::from(age), value(*moves as f64, *placed as f64)))
            .collect()
    };
    plot(
        "drain",
        "Queue length",
        Scale::Linear.of("steps"),
        Scale::Log.of("mean length"),
        &|drained| {
            drained
                .lengths
                .iter()
                .take_while(|point| point.1 >= 1.0)
                .map(|point| (point.0 as f64, point.1))
                .collect()
        },
    );
    plot(
        "ages",
        "Age at which a key is placed",
        Scale::Linear.of("age"),
        Scale::Log.of("share of keys"),
        &|drained| by_age(drained, &|_, placed| placed / (entries * trials) as f64),
    );
    plot(
        "success",
        "Moves that evict nothing, by age",
        Scale::Linear.of("age"),
        Scale::Linear.of("% of moves"),
        &|drained| by_age(drained, &|moves, placed| 100.0 * placed / moves),
    );
    for drained in policies {
        page.histogram(
            format!("age_{}", drained.policy),
            &(0..).zip(drained.placed.iter().copied()).collect(),
        );
    }
    page
}
