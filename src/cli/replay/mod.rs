//! `guira replay`.

mod arguments;
mod command;
mod feeding;
mod files;
mod sending;

pub(super) use arguments::Arguments;
pub(super) use command::run;
