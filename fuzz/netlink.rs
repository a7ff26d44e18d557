//! Netlink datagrams, against the readers of links, addresses, neighbours and forwarding entries.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_netlink::seeds()), |input: &[u8]| {
    guira::fuzz_netlink::run(input);
});
