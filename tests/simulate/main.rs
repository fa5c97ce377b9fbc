//! `evictd simulate`, run as a user runs it.

mod formats;
mod live;
mod published;
mod refusals;
mod reports;
mod rules;
mod support;
mod variants;
