//! Workers that are far from a card's memory.

use crate::sys::link::Link;
use crate::sys::sysfs::{cores_of_node, is_on_node};

pub(in crate::port) fn numa_warning(link: &Link, worker_cores: &[usize]) -> Option<String> {
    let node = link.numa_node()?;
    let near = cores_of_node(node)?;
    let far = worker_cores.iter().find(|core| !is_on_node(**core, node))?;
    Some(format!(
        "{} is on NUMA node {node} and the worker on core {far} is not, which slows every frame; choose --cores from {near}",
        link.name
    ))
}
