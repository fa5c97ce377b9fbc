//! Restores the environment variables that locate the daemon. nginx removes from its children's
//! environment every variable that no `env` directive names.

use std::env;
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;

use ngx::ffi::{
    ngx_array_push, ngx_core_conf_t, ngx_core_module, ngx_cycle_t, ngx_set_environment, ngx_str_t,
};

/// The variables by which a client finds the daemon's socket.
const VARIABLES: [&CStr; 3] = [c"EVICTD_SOCKET", c"EVICTD_CONFIG", c"XDG_RUNTIME_DIR"];

/// Sets [`VARIABLES`] as nginx was started with them, unless `env` has set them. The process must
/// have only one thread.
pub unsafe fn restore(cycle: *mut ngx_cycle_t) -> Option<()> {
    unsafe {
        let core = (*(*cycle).conf_ctx.add(ngx_core_module.index)).cast::<ngx_core_conf_t>();
        for name in VARIABLES {
            let entry = ngx_array_push(&raw mut (*core).env).cast::<ngx_str_t>();
            *entry.as_mut()? = ngx_str_t {
                len: name.count_bytes(),
                data: name.as_ptr().cast_mut().cast(),
            };
        }
        // Only nginx still has the original environment. Given a count, this function builds a new
        // list from it.
        let mut count = 0;
        let entries = ngx_set_environment(cycle, &mut count);
        for &entry in std::ptr::slice_from_raw_parts(entries, count).as_ref()? {
            let mut parts = CStr::from_ptr(entry).to_bytes().splitn(2, |&it| it == b'=');
            if let (Some(name), Some(value)) = (parts.next(), parts.next())
                && VARIABLES.iter().any(|wanted| wanted.to_bytes() == name)
                && env::var_os(OsStr::from_bytes(name)).is_none()
            {
                env::set_var(OsStr::from_bytes(name), OsStr::from_bytes(value));
            }
        }
    }
    Some(())
}
