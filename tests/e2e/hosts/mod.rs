//! The data path on hosts that are more than one veth: other devices, routes, clocks and tools.

mod addresses;
mod devices;
mod fallbacks;
mod gateways;
mod joined;
mod other_tool;
mod private_veth;
mod self_check;
pub mod support;
mod time_namespaces;
pub mod tun;
