//! The table of TCP connections, for the eBPF programs.

pub use crate::stream::entry::{ACK, Current, Entry, FIN, Fate, Header, RST, SYN, Side};
pub use crate::stream::lock::Cpu;
pub use crate::stream::table::{Bucket, Key, Miss};
