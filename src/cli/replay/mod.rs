//! `guira replay`.

mod arguments;
mod command;
mod feeding;
mod files;

pub(super) use arguments::Arguments;
pub(super) use command::run;
