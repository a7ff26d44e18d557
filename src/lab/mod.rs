//! Tools for experiments, built on the same structures that switch real traffic.

pub(crate) mod traffic;
