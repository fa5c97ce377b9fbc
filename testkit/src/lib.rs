//! Real proxies, a loopback origin and workloads for tests, the demo and benchmarks.

pub mod daemon;
pub mod process;
