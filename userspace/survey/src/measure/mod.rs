//! Measures a population of users through their browsers (RFC 8509 Appendix A).

mod allowance;
mod collector;
mod database;
mod directory;
pub mod report;
mod site;
mod visit;
mod writer;

pub use collector::{Collector, Config};
pub use directory::Directory;
