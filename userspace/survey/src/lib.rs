//! Asks resolvers the sentinel's question, and provides the signed zone that it is asked about.

pub mod authority;
pub mod capture;
pub mod csv;
pub mod gzip;
pub mod http;
pub mod measure;
pub mod probe;
pub mod root;
pub mod stub;
mod tls;
