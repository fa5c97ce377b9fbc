//! Who may list and purge. Names are private, and the socket is open to every process of a proxy's
//! user, so the kernel's record of the peer decides.

use rustix::net::UCred;
use rustix::process::geteuid;
use tokio::task::spawn_blocking;
use uzers::os::unix::GroupExt;

pub const DENIED: &str =
    "only root, the daemon's user and members of names_group may list or purge; use sudo";

/// Whether the peer is root, the daemon's own user, or a member of `group`, a name or a number.
pub async fn may_see_names(peer: Option<UCred>, group: Option<String>) -> bool {
    match (peer, group) {
        (Some(peer), _) if peer.uid.is_root() || peer.uid == geteuid() => true,
        // The lookup may ask a directory service, so it runs on another thread.
        (Some(peer), Some(group)) => spawn_blocking(move || is_member(peer, &group))
            .await
            .unwrap_or(false),
        _ => false,
    }
}

/// By the group of the peer's process, or by the system's database of users and groups.
fn is_member(peer: UCred, group: &str) -> bool {
    let number = group.parse().ok();
    let entry = number.map_or_else(|| uzers::get_group_by_name(group), uzers::get_group_by_gid);
    let gid = number.or(entry.as_ref().map(uzers::Group::gid));
    let is_listed = || {
        let user = uzers::get_user_by_uid(peer.uid.as_raw())?;
        Some(gid? == user.primary_group_id() || entry?.members().contains(&user.name().into()))
    };
    gid == Some(peer.gid.as_raw()) || is_listed() == Some(true)
}
