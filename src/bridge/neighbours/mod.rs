//! The neighbour table: which station has each IP address, as ARP and neighbour discovery tell.

mod binding;
mod slots;
mod suppress;
mod table;
mod writer;

pub(crate) use binding::{Binding, BindingEdit, Trust};
pub(crate) use table::NeighbourTable;
pub(super) use writer::WriterContext;
