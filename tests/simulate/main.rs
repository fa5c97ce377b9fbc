//! `evictd simulate`, run as a user runs it.

mod detected;
mod fields;
mod formats;
mod live;
mod log_format;
mod order;
mod partial;
mod promise;
mod proxies;
mod proxy_config;
mod published;
mod refusals;
mod reports;
mod rules;
mod summary;
mod support;
mod traffic;
mod variants;
mod warnings;
