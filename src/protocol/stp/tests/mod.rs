//! Networks of bridges on a virtual clock.

mod cases;
mod network;
mod random;
