//! What the protocols know of a link that is up.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    /// In Mbit/s.
    pub(crate) speed: u32,
    pub(crate) is_half_duplex: bool,
}

/// A link that states nothing is taken to be like a veth pair.
impl Default for Link {
    fn default() -> Link {
        Link {
            speed: 10_000,
            is_half_duplex: false,
        }
    }
}
