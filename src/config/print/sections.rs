//! The keys of the sections that appear once.

use super::values::{Keys, list, plain, text, time};
use crate::bridge::{MulticastSettings, NeighbourSettings, Settings, StpSettings};
use crate::config::sflow::SflowSettings;
use crate::config::state::StateSettings;
use crate::cuckoo::Options;

pub(super) fn single_sections(
    bridge: &Settings,
    state: StateSettings,
    sflow: &SflowSettings,
) -> [(&'static str, Keys); 6] {
    let Settings {
        table:
            Options {
                slots,
                ways,
                max_load,
                queue_size,
                policy,
                eviction,
                seed,
                grows,
            },
        max_slots,
        refuses_on_full_queue,
        ops_per_packet,
        ageing,
        multicast:
            MulticastSettings {
                mask_bits,
                hash,
                exact,
                snooping,
                querier,
                querier_address,
                query_interval,
                leave_time,
                max_groups,
                max_sources,
            },
        neighbours:
            NeighbourSettings {
                suppression,
                ageing: neighbour_ageing,
                most,
            },
        pass_reserved,
        guard_time,
        address,
        stp:
            StpSettings {
                enabled,
                priority,
                hello_time,
                max_age,
                forward_delay,
            },
        ports: _,
        mirrors: _,
        statics: _,
        verbatim: _,
    } = *bridge;
    let StateSettings {
        save_interval,
        history_age,
        history_size,
        memory,
    } = state;
    let SflowSettings {
        ref collector,
        sampling,
        polling,
        agent,
    } = *sflow;
    let reserved = (0..16)
        .filter(|bit| pass_reserved >> bit & 1 != 0)
        .map(|bit| text(format!("01:80:c2:00:00:{bit:02x}")));
    let table = vec![
        ("slots", plain(slots).filter(|_| !grows)),
        ("max_slots", plain(max_slots)),
        ("ways", plain(ways)),
        ("max_load", plain(max_load)),
        (
            "queue_size",
            plain(queue_size).filter(|_| refuses_on_full_queue),
        ),
        ("ops_per_packet", plain(ops_per_packet)),
        ("policy", text(policy)),
        ("eviction", text(eviction)),
        ("ageing", ageing.map_or(text("never"), time)),
        ("seed", seed.and_then(plain)),
    ];
    let multicast = vec![
        ("mask_bits", plain(mask_bits)),
        ("hash", text(hash)),
        ("exact", plain(exact)),
        ("snooping", plain(snooping)),
        ("querier", plain(querier)),
        ("querier_address", text(querier_address)),
        ("query_interval", time(query_interval)),
        ("leave_time", time(leave_time)),
        ("max_groups", plain(max_groups)),
        ("max_sources", plain(max_sources)),
    ];
    let bridge = vec![
        ("pass_reserved", list(reserved)),
        ("guard_time", time(guard_time)),
        ("neighbour_suppression", plain(suppression)),
        ("neighbour_ageing", time(neighbour_ageing)),
        ("max_neighbours", plain(most)),
        ("address", address.and_then(text)),
    ];
    let stp = vec![
        ("enabled", plain(enabled)),
        ("priority", plain(priority)),
        ("hello_time", time(hello_time)),
        ("max_age", time(max_age)),
        ("forward_delay", time(forward_delay)),
    ];
    let state = vec![
        ("save_interval", time(save_interval)),
        ("history_age", history_age.and_then(time)),
        ("history_size", plain(history_size)),
        ("memory", plain(memory)),
    ];
    let sflow = vec![
        ("collector", collector.as_ref().and_then(text)),
        ("sampling", plain(sampling)),
        ("polling", time(polling)),
        ("agent", agent.and_then(text)),
    ];
    [
        ("[table]", table),
        ("[multicast]", multicast),
        ("[bridge]", bridge),
        ("[stp]", stp),
        ("[state]", state),
        ("[sflow]", sflow),
    ]
}
