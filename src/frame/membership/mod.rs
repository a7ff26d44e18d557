//! The multicast frames that a snooping switch acts on, and the queries that it sends.
//!
//! IGMP is in RFC 1112, 2236 and 3376; MLD in RFC 2710 and 3810; router discovery in RFC 4286.

mod message;
mod query;
mod records;
mod stream;

pub(crate) use message::{Flaw, Message, may_be_control};
pub(crate) use query::{Query, is_anonymous, query_source};
pub(crate) use records::{Record, RecordKind};
pub(crate) use stream::Stream;
