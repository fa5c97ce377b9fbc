//! nginx's main error log.

use ngx::ffi::{NGX_LOG_CRIT, NGX_LOG_ERR, NGX_LOG_NOTICE, NGX_LOG_WARN};
use ngx::log::ngx_cycle_log;
use ngx::ngx_log_error;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Level {
    Notice = NGX_LOG_NOTICE,
    Warn = NGX_LOG_WARN,
    Error = NGX_LOG_ERR,
    Critical = NGX_LOG_CRIT,
}

/// For nginx's own thread only.
pub fn write(level: Level, message: &str) {
    // Some of it may be the daemon's words, or the mode file's.
    let message = message.replace(char::is_control, " ");
    ngx_log_error!(level, ngx_cycle_log().as_ptr(), "evictd: {message}");
}
