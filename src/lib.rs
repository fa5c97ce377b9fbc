//! An eviction oracle for running caching proxies.
