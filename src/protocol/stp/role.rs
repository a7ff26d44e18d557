//! The port roles of 17.7.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    /// This bridge's best way to the root.
    Root,
    /// Its link's best way to the root.
    Designated,
    /// Another way to the root.
    Alternate,
    /// A second port of this bridge on a link where it is designated.
    Backup,
    #[default]
    Disabled,
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Role::Root => "root",
            Role::Designated => "designated",
            Role::Alternate => "alternate",
            Role::Backup => "backup",
            Role::Disabled => "disabled",
        })
    }
}
