//! Trying a configuration without opening anything.

use super::error::{Error, Result};
use super::layout::Layout;
use crate::bridge::{Bridge, Rules};
use crate::config::Config;
use crate::simd::Simd;

/// Without `table.seed`, each start places the static entries differently.
const SEEDS_TRIED: usize = 8;

/// Fails as any start would. The warning is for ports that only a replay can have.
pub(crate) fn dry_run(config: &Config) -> Result<Option<String>> {
    let settings = &config.bridge;
    Rules::new(settings).map_err(Error::new)?;
    // Entries always find room in a table that is nearly empty, and a large one is slow to make.
    if settings.statics.len() * 16 > settings.table_options().slots {
        for _ in 0..settings.table.seed.map_or(SEEDS_TRIED, |_| 1) {
            Bridge::new(settings, Simd::select().map_err(Error::new)?).map_err(Error::new)?;
        }
    }
    let refusal = Layout::new(config.clone(), |_| false).err();
    Ok(refusal.map(|error| format!("only a replay can use this file, since {error}")))
}
