//! Measures a population of users through their browsers (RFC 8509 Appendix A).

mod allowance;
mod collector;
mod database;
mod directory;
mod plan;
pub mod report;
mod site;
mod visit;
mod watch;
mod writer;

pub use collector::{Collector, Config};
pub use directory::Directory;
pub use watch::RootWatch;
