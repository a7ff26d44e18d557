//! sFlow version 5: taking samples on a worker, and putting them in datagrams.

mod datagram;
mod sampler;

pub(crate) use datagram::{CounterSample, Encoder, Payload};
pub(crate) use sampler::{FlowSample, SampleCounts, Sampler};
