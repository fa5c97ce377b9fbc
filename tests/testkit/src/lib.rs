//! Real proxies, a loopback origin and workloads for tests, the demo and benchmarks.

pub mod attach;
pub mod daemon;
mod head;
pub mod http;
pub mod module;
pub mod names;
pub mod origin;
pub mod ports;
pub mod process;
pub mod replay;
pub mod simulate;
pub mod skip;
pub mod squid;
pub mod trace;
pub mod trial;
pub mod twins;
pub mod workload;
