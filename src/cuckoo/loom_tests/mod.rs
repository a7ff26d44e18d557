//! The table under every interleaving and reordering that loom finds. `tests/loom` runs these.

mod growth;
mod store;
mod table;
